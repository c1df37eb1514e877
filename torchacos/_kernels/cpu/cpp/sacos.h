// All of SACOS with a cut by energy, as `_detectors/` has it, a cohort of samples at a time.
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
  enum Result { RANK, CONVERGED, DEGENERATE, OBJECTIVE, USUAL };
  const View<T> matrix, phi, weights, schedule, scores, results;
  const View<Index> sampled;
  const View<bool> outliers;
  const Settings settings;
  const double lam, energy, deviations, tolerance_floor;
  const bool screens;
  const Index rows, columns, count, width, features;
  Cohort<T> cohort;
  Eigen eigen;
  RowProducts products;
  Distances<T> distances;
  Distinct<T> distinct;
  Array<T> sketches, tail, keys, peaks, copy, picked, aside, projector;
  Array<bool> alone;
  Array<Index> order;

  struct Screened {
    T peak, lam;
    bool counts_all;  // in the threshold's statistics, repeats too
  };
  Array<Screened> screened;

  T* sketch_of(Index member) { return &sketches[member * rows * width]; }

  T median(Index length) { return select(copy.data(), length); }

  Index mark_distinct(const T* values, Index length, Index row) {
    multiply(weights.data, weights.stride[0], weights.stride[1], values, row, keys.data(), width, 2,
             rows, length);
    return distinct(keys.data(), keys.data() + width, 1, length, alone.data());
  }

  // As `has_structure`, for the sample.
  bool has_structure(const T* data) {
    T* common = picked.data();
    double length = 0, cosines = 0;
    Index different = 0;
    for (Index i = 0; i < rows; ++i)
      std::copy_n(data + i * cohort.width, count, copy.data()), common[i] = median(count),
                                                              length += common[i] * common[i];
    for (Index j = 0; j < count; ++j) {
      double along = 0, squares = 0, whole = 0;
      for (Index i = 0; i < rows; ++i) along += common[i] * data[i * cohort.width + j];
      for (Index i = 0; i < rows; ++i) {
        const T value = aside[i * cohort.width + j] =
            data[i * cohort.width + j] - (length > 0 ? along / length * common[i] : 0);
        squares += double(value) * value,
            whole += double(data[i * cohort.width + j]) * data[i * cohort.width + j];
      }
      const bool counts = alone[j] && squares > APART * APART * whole;
      different += counts, cosines -= counts;
      for (Index i = 0; i < rows; ++i)
        aside[i * cohort.width + j] *= counts ? 1 / std::sqrt(squares) : 0;
    }
    products(aside.data(), aside.data(), cohort.width, eigen.matrix.data(), eigen.row);
    for (Index at = 0; at < rows * eigen.row; ++at)
      cosines += eigen.matrix[at] * eigen.matrix[at];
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
  Index project(Index member) {
    cohort.copy_spectrum(member, eigen.values.data(), eigen.vectors.data(), eigen.row);
    for (Index i = 0; i < rows; ++i) {
      order[i] = i;
      eigen.values[i] = std::sqrt(larger(eigen.values[i], 1.0)) - 1;  // L's singular value
    }
    std::sort(order.data(), order.data() + rows,
              [&](Index x, Index y) { return eigen.values[x] > eigen.values[y]; });
    const double least = 1e-5 * eigen.values[order[0]];
    double whole = 0, taken = 0;
    for (Index i = 0; i < rows; ++i) whole += eigen.values[i] > least ? eigen.values[i] : 0;
    Index rank = 0;
    while (rank < rows && eigen.values[order[rank]] > least && taken < energy * whole)
      taken += eigen.values[order[rank++]];
    for (Index i = 0; i < rows; ++i) {
      double* row = eigen.matrix.data();
      for (Index j = 0; j < rows; ++j) row[j] = i == j;
      for (Index k = 0; k < rank; ++k) {
        const double* vector = &eigen.vectors[order[k] * eigen.row];
        for (Index j = 0; j < rows; ++j) row[j] -= vector[i] * vector[j];
      }
      std::copy_n(row, rows, &projector[i * rows]);
    }
    return rank;
  }

  void decide(Index b, const T* sketch, bool all) {
    const T* found = &scores(b);
    if (!all) mark_distinct(sketch, columns, width);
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
  Sacos(const Call& call, Index members)
      : matrix(call, 0),
        phi(call, 1),
        weights(call, 3),
        schedule(call, 4),
        scores(call, 5),
        results(call, 7),
        sampled(call, 2),
        outliers(call, 6),
        settings(call.numbers + 5),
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
        cohort(rows, count, members),
        eigen(rows),
        products(rows),
        distances(rows),
        distinct(screens ? larger(columns, count) : 0, call.numbers[4]),
        sketches(members * rows * width),
        tail(screens ? features * PAD : 0),
        keys(2 * width),
        peaks(width),
        copy(larger(width, features)),
        picked((INSPECTED + 1) * padded(features)),
        aside(cohort.entries),
        projector(rows * rows),
        alone(width),
        order(larger(count, rows)),
        screened(members) {}

  void detect(Index first) {
    cohort.clear();
    for (Index member = 0; member < smaller(cohort.size, matrix.size[0] - first); ++member)
      if (!start(first + member, member)) results(first + member, USUAL) = false;
    cohort.solve(
        schedule, settings, [&](Index member) { return screened[member].lam; },
        [](Index) -> T* { return nullptr; },
        [&](Index member) { results(first + member, USUAL) = finish(first + member, member); });
  }

 private:
  // Each returns whether the sample is a usual one. Without Φ, the matrix is a sketch and all of it
  // counts.
  bool start(Index b, Index member) {
    T* const sketch = sketch_of(member);
    for (Index j = 0; j < count; ++j)
      if (sampled(j) < 0 || sampled(j) >= columns) return false;
    if (screens)
      multiply_columns(phi, 0, matrix, b, 0, columns, tail.data(), sketch, width);
    else
      matrix.read(b, sketch, width);
    T *data = cohort.blank(member), peak = 0, spoilt = 0;
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < count; ++j) data[i * cohort.width + j] = sketch[i * width + sampled(j)];
    column_peaks(data, rows, cohort.width, peaks.data());
    for (Index j = 0; j < count; ++j) peak = larger(peak, peaks[j]), spoilt += 0 * peaks[j];
    if (spoilt != 0) return false;
    peak = peak >= std::numeric_limits<T>::min() ? peak : 1;
    for (Index at = 0; at < cohort.entries; ++at) data[at] /= peak;

    const Index different = screens ? mark_distinct(data, count, cohort.width) : count;
    const bool all = different == count || (2 * different < count && !has_structure(data));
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

    const T own_lam = lam ? lam : smaller(std::sqrt(double(rows) / kept), 0.75);
    screened[member] = {peak, own_lam, all && count > 2 * different};
    cohort.start(member, schedule ? schedule(0, 0) : settings.first_threshold);
    return true;
  }

  bool finish(Index b, Index member) {
    const T* sketch = sketch_of(member);
    const Index rank = project(member);
    for (Index first = 0; first < columns; first += STRIP)
      distances(projector.data(), rows, 1, sketch + first, width, smaller(STRIP, columns - first),
                &scores(b, first), &peaks[first]);
    bool is_finite = true;
    for (Index j = 0; j < columns; ++j) is_finite &= peaks[j] == peaks[j];
    if (!is_finite) return false;
    if (screens) decide(b, sketch, screened[member].counts_all);
    const bool is_degenerate = rank == rows || (rank == 0 && cohort.objective(member) > 0);
    results(b, RANK) = rank;
    results(b, CONVERGED) = cohort.is_converged(member);
    results(b, DEGENERATE) = is_degenerate;
    results(b, OBJECTIVE) = cohort.objective(member) * screened[member].peak;
    return schedule || (cohort.is_converged(member) && !is_degenerate);
  }
};

template <class T>
void sacos(const Call& call) {
  const View<T> matrix(call, 0), weights(call, 3);
  const View<Index> sampled(call, 2);
  const Index batch = matrix.size[0];
  const Index size = Cohort<T>::size_for(call, batch, weights.size[1], sampled.size[0]);
  const Index cost = 20 * size * matrix.size[1] * matrix.size[2];
  in_parallel(call, (batch + size - 1) / size, cost, [&](Tasks& tasks) {
    Sacos<T> detector(call, size);
    for (Index task; tasks.next(task);) detector.detect(task * size);
  });
}
