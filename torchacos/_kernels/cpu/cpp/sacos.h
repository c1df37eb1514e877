// All of SACOS with a cut by energy, as `_detectors/` has it, a sample at a time in the cache.
// What calls for a warning, or for more than this, is marked as unusual and left to that code.

// The lower median of each column of `count` padded rows, by a sorting network. It sorts them.
template <class T>
const T* column_medians(T* rows, Index count, Index width) {
  for (Index j = 0; j < width; j += Simd<T>::lanes)
    for (Index round = 0; round < count; ++round)
      for (Index i = round % 2; i + 1 < count; i += 2) {
        const Vector<T> a = load(rows + i * width + j), b = load(rows + (i + 1) * width + j);
        store(rows + i * width + j, a < b ? a : b),
            store(rows + (i + 1) * width + j, a < b ? b : a);
      }
  return rows + (count - 1) / 2 * width;
}

template <class T>
class Sacos {
  // The constants of `repeats.py` and `standardize.py` in `_columns`.
  static constexpr double COHERENT = 1.4, DWARFING = 30, APART = 1e-3, DOMINATED = 0.06,
                          OFFSET = 0.01, MAD = 1.4826;
  static constexpr Index INSPECTED = 15;
  const View<T> matrix, phi, weights, schedule, scores, results;
  const View<Index> sampled;
  const View<bool> outliers;
  const double *solver, lam, energy, deviations, tolerance_floor;
  const bool screens;
  const Index rows, columns, count, width, features;
  Admm<T> admm;
  Distances<T> distances;
  Distinct<T> distinct;
  Array<T> sketch, tail, keys, peaks, copy, picked;
  Array<bool> alone;
  Array<Index> order;

  T median(Index length) { return select(copy.data(), length); }

  Index mark_distinct(const T* values, Index length, Index row) {
    multiply(weights.data, weights.stride[0], weights.stride[1], values, row, keys.data(), width, 2,
             rows, length);
    return distinct(keys.data(), keys.data() + width, 1, length, alone.data());
  }

  // As `has_structure`, for the sample. It overwrites R.
  bool has_structure() {
    const T* data = admm.data.data();
    T *aside = admm.rest.data(), *common = picked.data();
    double length = 0, cosines = 0;
    Index different = 0;
    for (Index i = 0; i < rows; ++i)
      std::copy_n(data + i * admm.width, count, copy.data()), common[i] = median(count),
                                                              length += common[i] * common[i];
    for (Index j = 0; j < count; ++j) {
      double along = 0, squares = 0, whole = 0;
      for (Index i = 0; i < rows; ++i) along += common[i] * data[i * admm.width + j];
      for (Index i = 0; i < rows; ++i) {
        const T value = aside[i * admm.width + j] =
            data[i * admm.width + j] - (length > 0 ? along / length * common[i] : 0);
        squares += double(value) * value,
            whole += double(data[i * admm.width + j]) * data[i * admm.width + j];
      }
      const bool counts = alone[j] && squares > APART * APART * whole;
      different += counts, cosines -= counts;
      for (Index i = 0; i < rows; ++i)
        aside[i * admm.width + j] *= counts ? 1 / std::sqrt(squares) : 0;
    }
    admm.products(aside, aside, admm.width, admm.eigen.matrix.data(), admm.eigen.row);
    for (Index at = 0; at < rows * admm.eigen.row; ++at)
      cosines += admm.eigen.matrix[at] * admm.eigen.matrix[at];
    const double by_chance =
        different * (different - 1.0) * (1.0 / larger<Index>(rows - 1, 1) + 1.0 / features);
    return different > rows / 2 && cosines > COHERENT * by_chance;
  }

  // As `warn_if_dominated`, on the sampled columns that count.
  bool is_dominated(Index b, Index counted, bool all) {
    const Index wide = padded(features);
    if (counted < INSPECTED) return false;
    for (Index j = 0, at = 0; j < count; ++j)
      if (all || alone[j]) order[at++] = sampled(j);
    for (Index k = 0; k < INSPECTED; ++k) {
      const Index column = order[Index(std::fmod(k * 0.618034f + 0.3f, 1.f) * counted)];
      for (Index i = 0; i < features; ++i) picked[k * wide + i] = matrix(b, i, column);
    }
    T* centre = &picked[INSPECTED * wide];
    std::copy_n(column_medians(picked.data(), INSPECTED, wide), wide, centre);
    for (Index k = 0; k < INSPECTED; ++k)
      for (Index i = 0; i < wide; ++i)
        picked[k * wide + i] = std::abs(picked[k * wide + i] - centre[i]);
    const T* spread = column_medians(picked.data(), INSPECTED, wide);
    double offset = 0, varied = 0;
    Index varying = 0;
    for (Index i = 0; i < features; ++i) {
      offset += double(centre[i]) * centre[i], varied += MAD * MAD * spread[i] * spread[i];
      copy[varying] = spread[i], varying += spread[i] > 0;
    }
    if (!varying) return false;
    const double usual = MAD * median(varying);
    return varied < OFFSET * OFFSET * offset ||
           usual * usual * varying < DOMINATED * DOMINATED * varied;
  }

  // The projector off the fewest directions of L that hold the share of its nuclear norm.
  Index project() {
    Eigen& eigen = admm.eigen;
    admm.products(admm.low_rank.data(), admm.low_rank.data(), admm.width, eigen.matrix.data(),
                  eigen.row);
    eigen.solve();
    for (Index i = 0; i < rows; ++i)
      order[i] = i, eigen.values[i] = std::sqrt(larger(eigen.values[i], 0.0));
    std::sort(order.data(), order.data() + rows,
              [&](Index x, Index y) { return eigen.values[x] > eigen.values[y]; });
    const double least = 1e-5 * eigen.values[order[0]];
    double whole = 0, taken = 0;
    for (Index i = 0; i < rows; ++i) whole += eigen.values[i] > least ? eigen.values[i] : 0;
    Index rank = 0;
    while (rank < rows && eigen.values[order[rank]] > least && taken < energy * whole)
      taken += eigen.values[order[rank++]];
    for (Index i = 0; i < rows; ++i) eigen.values[order[i]] = i < rank ? HUGE_VAL : 0;
    admm.form_clipping(rows);  // which clips those directions to nothing
    return rank;
  }

  void decide(Index b, bool all) {
    const T* found = &scores(b);
    if (!all) mark_distinct(sketch.data(), columns, width);
    Index length = 0;
    auto gather = [&](T from) {
      length = 0;
      for (Index j = 0; j < columns; ++j)
        copy[length] = std::abs(found[j] - from), length += all || alone[j];
      return length ? median(length) : 0;
    };
    const T middle = gather(0), level = middle + T(deviations * MAD) * gather(middle);
    for (Index j = 0; j < columns; ++j)
      outliers(b, j) = found[j] > larger<T>(level, tolerance_floor * peaks[j]);
  }

 public:
  explicit Sacos(const Call& call)
      : matrix(call, 0),
        phi(call, 1),
        weights(call, 3),
        schedule(call, 4),
        scores(call, 5),
        results(call, 7),
        sampled(call, 2),
        outliers(call, 6),
        solver(call.numbers + 5),
        lam(call.numbers[0]),
        energy(call.numbers[1]),
        deviations(call.numbers[2]),
        tolerance_floor(call.numbers[3]),
        screens(bool(phi)),
        rows(weights.size[1]),
        columns(matrix.size[2]),
        count(sampled.size[0]),
        width(padded(larger(columns, count)) + PAD),
        features(matrix.size[1]),
        admm(rows, count, false, false),
        distances(rows),
        distinct(screens ? larger(columns, count) : 0, call.numbers[4]),
        sketch(rows * width),
        tail(screens ? features * PAD : 0),
        keys(2 * width),
        peaks(width),
        copy(larger(width, features)),
        picked((INSPECTED + 1) * padded(features)),
        alone(width),
        order(larger(count, rows)) {}

  // Returns whether the sample is a usual one. Without Φ, the matrix is a sketch and all of it
  // counts.
  bool operator()(Index b) {
    for (Index j = 0; j < count; ++j)
      if (sampled(j) < 0 || sampled(j) >= columns) return false;
    if (screens)
      multiply_columns(phi, 0, matrix, b, 0, columns, tail.data(), sketch.data(), width);
    else
      matrix.read(b, sketch.data(), width);
    T *data = admm.data.data(), peak = 0, spoilt = 0;
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < count; ++j) data[i * admm.width + j] = sketch[i * width + sampled(j)];
    column_peaks(data, rows, admm.width, peaks.data());
    for (Index j = 0; j < count; ++j) peak = larger(peak, peaks[j]), spoilt += 0 * peaks[j];
    if (spoilt != 0) return false;
    peak = peak >= std::numeric_limits<T>::min() ? peak : 1;
    for (Index at = 0; at < admm.entries; ++at) data[at] /= peak;

    const Index different = screens ? mark_distinct(data, count, admm.width) : count;
    const bool all = different == count || (2 * different < count && !has_structure());
    Index kept = count;
    if (!all) {
      for (Index j = 0, at = 0; j < count; ++j) copy[at] = peaks[j], at += alone[j];
      const T longest = DWARFING * median(different);
      for (Index j = 0; j < count; ++j) {
        if (!alone[j] && peaks[j] > longest) return false;
        kept -= peaks[j] == 0;
      }
    }
    if (screens && !schedule &&
        ((!all && different < rows) || is_dominated(b, all ? count : different, all)))
      return false;

    const bool converged =
        solve(admm, T(lam ? lam : smaller(std::sqrt(double(rows) / kept), 0.75)), schedule, solver);
    const Index rank = project();
    for (Index first = 0; first < columns; first += STRIP)
      distances(admm.clipping.data(), rows, 1, &sketch[first], width,
                smaller(STRIP, columns - first), &scores(b, first), &peaks[first]);
    for (Index j = 0; j < columns; ++j) spoilt += 0 * peaks[j];
    if (spoilt != 0) return false;
    if (screens) decide(b, all && count > 2 * different);
    const bool degenerate = rank == rows || (rank == 0 && admm.objective > 0);
    results(b, 0) = rank, results(b, 1) = converged, results(b, 2) = degenerate,
               results(b, 3) = admm.objective * peak;
    return schedule || (converged && !degenerate);
  }
};

template <class T>
void sacos(const Call& call) {
  const View<T> matrix(call, 0), results(call, 7);
  in_parallel(call, matrix.size[0], 20 * matrix.size[1] * matrix.size[2], [&](Tasks& tasks) {
    Sacos<T> detect(call);
    for (Index b; tasks.next(b);) results(b, 4) = detect(b);
  });
}
