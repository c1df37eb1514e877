// The safeguards of `_safeguards/` on one sample, for the kernel that does all of SACOS.

// The lower median of each column of `count` padded rows, by a sorting network. It sorts them.
template <class T>
const T* column_medians(T* rows, Index count, Index width) {
  for (Index j = 0; j < width; j += Simd<T>::lanes)
    for (Index round = 0; round < count; ++round)
      for (Index i = round % 2; i + 1 < count; i += 2) {
        const Vector<T> upper = load(rows + i * width + j);
        const Vector<T> lower = load(rows + (i + 1) * width + j);
        store(rows + i * width + j, smaller(upper, lower));
        store(rows + (i + 1) * width + j, upper < lower ? lower : upper);
      }
  return rows + (count - 1) / 2 * width;
}

// As `has_structure` of `repeats.py`.
template <class T>
bool has_structure(const Call& call, Rows<T> sample, Index columns, const bool* is_distinct,
                   Index features) {
  const double min_sine = call.number("MIN_SINE_FROM_REPEAT");
  const Index rows = sample.count;
  Array<T> commonest(rows);
  Array<T> aside(rows * columns);
  double commonest_squares = 0;
  for (Index i = 0; i < rows; ++i) {
    commonest[i] = select(sample[i], columns);
    commonest_squares += commonest[i] * commonest[i];
  }
  Index count = 0;
  for (Index j = 0; j < columns; ++j) {
    double along = 0;
    for (Index i = 0; i < rows; ++i) along += commonest[i] * sample[i][j];
    const double share = commonest_squares > 0 ? along / commonest_squares : 0;
    double aside_squares = 0;
    double squares = 0;
    for (Index i = 0; i < rows; ++i) {
      aside[i * columns + j] = sample[i][j] - share * commonest[i];
      aside_squares += squared(aside[i * columns + j]);
      squares += squared(sample[i][j]);
    }
    const bool counts = is_distinct[j] && aside_squares > squared(min_sine) * squares;
    count += counts;
    for (Index i = 0; i < rows; ++i)
      aside[i * columns + j] *= counts ? 1 / std::sqrt(aside_squares) : 0;
  }
  Array<double> gram(rows * rows);
  const Rows<T> units = {aside.data(), columns, rows};
  add_long_row_products(units, units, columns, gram.data(), rows);
  double squared_cosines = -count;
  for (Index at = 0; at < rows * rows; ++at) squared_cosines += squared(gram[at]);
  const double by_chance =
      count * (count - 1.0) * (1.0 / larger<Index>(rows - 1, 1) + 1.0 / features);
  return count > rows / 2 && squared_cosines > call.number("MIN_COHERENCE") * by_chance;
}

struct Domination {
  bool by_offset;
  bool by_large_features;
};

// As `warn_if_dominated` of `standardize.py`.
template <class T>
class Dominance {
  const Index inspected;
  const float start;
  const float stride;
  const double to_deviation;
  const double min_share_of_offset;
  const double min_share_of_largest;
  const View<T> matrix;
  const Index features;
  const Index width;
  Array<T> picked;
  Array<T> centres;

 public:
  Dominance(const Call& call, const View<T>& input, bool by_energy)
      : inspected(call.number("INSPECTED_COLUMNS")),
        start(call.number("INSPECTION_START")),
        stride(call.number("INSPECTION_STRIDE")),
        to_deviation(call.number("MAD_TO_DEVIATION")),
        min_share_of_offset(
            call.number(by_energy ? "MIN_VARIED_SHARE_BY_ENERGY" : "MIN_VARIED_SHARE")),
        min_share_of_largest(call.number("MIN_VARIED_SHARE")),
        matrix(input),
        features(input.size[1]),
        width(rounded_up(features, Simd<T>::lanes)),
        picked(inspected * width),
        centres(width) {}

  // Of matrix `b`, by some of these `count` columns.
  Domination inspect(Index b, const Index* columns, Index count) {
    if (count < inspected) return {};
    for (Index k = 0; k < inspected; ++k) {
      const Index column = columns[Index(std::fmod(k * stride + start, 1.f) * count)];
      for (Index i = 0; i < features; ++i) picked[k * width + i] = matrix(b, i, column);
    }
    std::copy_n(column_medians(picked.data(), inspected, width), width, centres.data());
    for (Index k = 0; k < inspected; ++k)
      for (Index i = 0; i < width; ++i)
        picked[k * width + i] = std::abs(picked[k * width + i] - centres[i]);
    const T* spreads = column_medians(picked.data(), inspected, width);
    T* const varying = centres.data();  // each after its centre is read
    double offset_energy = 0;
    double varied_energy = 0;
    Index varying_count = 0;
    for (Index i = 0; i < features; ++i) {
      offset_energy += squared(centres[i]);
      varied_energy += squared(to_deviation * spreads[i]);
      if (spreads[i] > 0) varying[varying_count++] = spreads[i];
    }
    if (varying_count == 0) return {};
    const double median_energy =
        squared(to_deviation * select(varying, varying_count)) * varying_count;
    return {varied_energy < squared(min_share_of_offset) * offset_energy,
            median_energy < squared(min_share_of_largest) * varied_energy};
  }
};
