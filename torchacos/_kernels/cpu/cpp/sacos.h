// All of SACOS with a cut by energy, as `_detectors/` has it, a cohort of samples at a time.
// A sample that calls for a warning, or for more than this, is marked and left to that code.

template <class T>
class Sacos {
  enum Result { RANK, CONVERGED, DEGENERATE, OBJECTIVE, IS_HANDLED };

  struct Screened {
    T peak;
    T lam;
    bool counts_repeats;  // in the threshold's statistics
  };

  const Call& call;
  const View<T> matrix;
  const View<T> phi;  // without it, the matrix is a sketch, and no safeguard runs
  const View<Index> sampled;
  const View<T> key_weights;
  const View<T> schedule;
  const View<T> scores;
  const View<bool> outliers;
  const View<T> results;
  const Settings settings;
  const double lam;  // or 0 for the default
  const double max_default_lam;
  const double energy;
  const double rounding;
  const double threshold_in_mads;
  const double tolerance_floor;
  const bool screens;
  const Index rows;
  const Index columns;
  const Index sample_size;
  const Index width;
  Cohort<T> cohort;
  std::optional<ColumnProducts<T>> sketcher;
  Dominance<T> dominance;
  Distances<T> distances;
  Distinct<T> distinct;
  Array<T> sketches;
  Array<T> keys;
  Array<T> peaks;
  Array<T> scratch;
  Array<T> basis;  // as rows
  Array<T> coordinates;
  Array<double> singular_values;
  Array<double> singular_vectors;
  Array<bool> is_distinct;
  Array<Index> order;
  Array<Screened> screened;

  T* sketch_of(Index member) { return &sketches[member * rows * width]; }

  Index mark_distinct(const T* values, Index count, Index row) {
    multiply(key_weights.data, key_weights.stride[0], key_weights.stride[1], values, row,
             keys.data(), width, 2, rows, count);
    return distinct(keys.data(), keys.data() + width, 1, count, is_distinct.data());
  }

  // Y = ΦMS over its largest entry, which it returns: NaN if that is not finite.
  T take_sample(Index b, Index member, T* data) {
    T* const sketch = sketch_of(member);
    if (screens)
      (*sketcher)(0, b, 0, columns, sketch, width);
    else
      matrix.read(b, sketch, width);
    const Index* const places = sampled.data;
    const Index step = sampled.stride[0];
    for (Index i = 0; i < rows; ++i) {
      const T* from = sketch + i * width;
      T* to = data + i * cohort.width;
      for (Index j = 0, count = sample_size; j < count; ++j) to[j] = from[places[j * step]];
    }
    column_peaks(data, rows, cohort.width, cohort.width, peaks.data());
    T peak = 0;
    for (Index j = 0; j < sample_size; ++j) {
      if (std::isnan(peaks[j])) return NAN;
      peak = larger(peak, peaks[j]);
    }
    if (peak < std::numeric_limits<T>::min()) peak = 1;
    for (Index at = 0; at < cohort.entries; ++at) data[at] /= peak;
    return peak;
  }

  // Whether a repeated column dwarfs the distinct ones, as a fill value does.
  bool has_fill_value(Index distinct_count) {
    for (Index j = 0, at = 0; j < sample_size; ++j)
      if (is_distinct[j]) scratch[at++] = peaks[j];
    const T longest = call.number("MAX_REPEAT_SIZE") * select(scratch.data(), distinct_count);
    for (Index j = 0; j < sample_size; ++j)
      if (!is_distinct[j] && peaks[j] > longest) return true;
    return false;
  }

  bool calls_for_warning(Index b, bool counts_all) {
    Index count = 0;
    for (Index j = 0; j < sample_size; ++j)
      if (counts_all || is_distinct[j]) order[count++] = sampled(j);
    return (!counts_all && count < rows) || dominance.is_dominated(b, order.data(), count);
  }

  // Up to the pursuit. Returns whether the kernel can handle the sample.
  bool start(Index b, Index member) {
    T* const data = cohort.blank(member);
    const T peak = take_sample(b, member, data);
    if (std::isnan(peak)) return false;

    const Index distinct_count =
        screens ? mark_distinct(data, sample_size, cohort.width) : sample_size;
    const bool is_mostly_repeats = 2 * distinct_count < sample_size;
    const bool is_flat_background =
        is_mostly_repeats && !has_structure<T>(call, {data, cohort.width, rows}, sample_size,
                                               is_distinct.data(), matrix.size[1]);
    const bool counts_all = distinct_count == sample_size || is_flat_background;
    if (!counts_all && has_fill_value(distinct_count)) return false;
    if (screens && !schedule && calls_for_warning(b, counts_all)) return false;

    const Index empty = counts_all ? 0 : std::count(peaks.data(), peaks.data() + sample_size, 0);
    const double default_lam =
        smaller(std::sqrt(double(rows) / (sample_size - empty)), max_default_lam);
    screened[member] = {peak, T(lam ? lam : default_lam), is_flat_background};
    cohort.start(member, settings.starting_threshold(schedule));
    return true;
  }

  // Takes the fewest directions of L that hold the share of its nuclear norm, and counts them.
  Index take_basis(Index member) {
    double* const values = singular_values.data();
    cohort.copy_spectrum(member, values, singular_vectors.data(), rows);
    for (Index i = 0; i < rows; ++i) values[i] = std::sqrt(larger(values[i], 1.0)) - 1;
    std::iota(order.data(), order.data() + rows, 0);
    std::sort(order.data(), order.data() + rows,
              [&](Index x, Index y) { return values[x] > values[y]; });
    const double least = rounding * values[order[0]];
    double nuclear_norm = 0;
    for (Index i = 0; i < rows; ++i) nuclear_norm += values[i] > least ? values[i] : 0;
    Index rank = 0;
    for (double taken = 0;
         rank < rows && values[order[rank]] > least && taken < energy * nuclear_norm; ++rank)
      taken += values[order[rank]];
    for (Index k = 0; k < rank; ++k)
      std::copy_n(&singular_vectors[order[k] * rows], rows, &basis[k * rows]);
    return rank;
  }

  // The median distance from `centre` of the scores that count.
  T median_deviation(const T* own_scores, T centre, bool counts_repeats) {
    const bool* const counts = is_distinct.data();
    T* const deviations = scratch.data();
    for (Index j = 0, count = columns; j < count; ++j)
      deviations[j] = (counts[j] | counts_repeats) ? std::abs(own_scores[j] - centre) : T(NAN);
    const T median = select(deviations, columns);
    return std::isnan(median) ? 0 : median;
  }

  void flag_outliers(Index b, Index member) {
    const bool counts_repeats = screened[member].counts_repeats;
    if (!counts_repeats) mark_distinct(sketch_of(member), columns, width);
    const T* const own_scores = &scores(b);
    const T median = median_deviation(own_scores, 0, counts_repeats);
    const T threshold =
        median + T(threshold_in_mads) * median_deviation(own_scores, median, counts_repeats);
    const T floor = tolerance_floor;
    const T* const own_peaks = peaks.data();
    bool* const flags = &outliers(b);
    for (Index j = 0, count = columns; j < count; ++j)
      flags[j] = own_scores[j] > larger(threshold, floor * own_peaks[j]);
  }

  // After the pursuit. Returns whether the kernel has handled the sample.
  bool finish(Index b, Index member) {
    const Index rank = take_basis(member);
    const auto project = [&](const T* strip, Index wide, T* out) {
      multiply(basis.data(), rows, 1, strip, wide, coordinates.data(), wide, rank, rows, wide);
      multiply(basis.data(), 1, rows, coordinates.data(), wide, out, wide, rows, rank, wide);
      for (Index at = 0, end = rows * wide; at < end; ++at) out[at] = strip[at] - out[at];
    };
    for (Index first = 0; first < columns; first += STRIP)
      distances(project, sketch_of(member) + first, width, smaller(STRIP, columns - first),
                &scores(b, first), &peaks[first]);
    Index non_finite = 0;
    for (Index j = 0; j < columns; ++j) non_finite += std::isnan(peaks[j]);
    if (non_finite) return false;
    if (screens) flag_outliers(b, member);
    const bool is_degenerate = rank == rows || (rank == 0 && cohort.objective(member) > 0);
    results(b, RANK) = rank;
    results(b, CONVERGED) = cohort.is_converged(member);
    results(b, DEGENERATE) = is_degenerate;
    results(b, OBJECTIVE) = cohort.objective(member) * screened[member].peak;
    return schedule || (cohort.is_converged(member) && !is_degenerate);
  }

 public:
  Sacos(const Call& given, Index members)
      : call(given),
        matrix(call, 0),
        phi(call, 1),
        sampled(call, 2),
        key_weights(call, 3),
        schedule(call, 4),
        scores(call, 5),
        outliers(call, 6),
        results(call, 7),
        settings(call),
        lam(call.number("lam")),
        max_default_lam(call.number("MAX_DEFAULT_LAM")),
        energy(call.number("energy")),
        rounding(call.number("ROUNDING")),
        threshold_in_mads(call.number("deviations") * call.number("MAD_TO_DEVIATION")),
        tolerance_floor(call.number("tolerance_floor")),
        screens(bool(phi)),
        rows(key_weights.size[1]),
        columns(matrix.size[2]),
        sample_size(sampled.size[0]),
        width(padded(larger(columns, sample_size)) + PAD),
        cohort(call, rows, sample_size, members),
        dominance(call, matrix),
        distances(rows),
        distinct(screens ? larger(columns, sample_size) : 0, call.number("key_tolerance")),
        sketches(members * rows * width),
        keys(2 * width),
        peaks(width),
        scratch(width),
        basis(rows * rows),
        coordinates(rows * STRIP),
        singular_values(rows),
        singular_vectors(rows * rows),
        is_distinct(width),
        order(larger(sample_size, rows)),
        screened(members) {
    if (screens) sketcher.emplace(phi, matrix);
  }

  void detect(Index first) {
    bool are_in_range = true;
    for (Index j = 0; j < sample_size; ++j) are_in_range &= sampled(j) >= 0 && sampled(j) < columns;
    cohort.clear();
    for (Index member = 0; member < smaller(cohort.size, matrix.size[0] - first); ++member)
      results(first + member, IS_HANDLED) = are_in_range && start(first + member, member);
    cohort.solve(
        schedule, settings, [&](Index member) { return screened[member].lam; },
        [&](Index member) {
          results(first + member, IS_HANDLED) = finish(first + member, member);
        });
  }
};

template <class T>
void sacos(const Call& call) {
  const View<T> matrix(call, 0);
  const View<Index> sampled(call, 2);
  const View<T> key_weights(call, 3);
  const Index batch = matrix.size[0];
  const Index size = Cohort<T>::size_for(call, batch, key_weights.size[1], sampled.size[0]);
  const Index cost = 20 * size * matrix.size[1] * matrix.size[2];
  in_parallel(call, parts_of(batch, size), cost, [&](Tasks& tasks) {
    Sacos<T> detector(call, size);
    for (Index task; tasks.next(task);) detector.detect(task * size);
  });
}
