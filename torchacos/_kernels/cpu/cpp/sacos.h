// All of SACOS, as `_detectors/` has it, a cohort of samples at a time. It reports the usual
// warnings. A sample that calls for another, or for more than this, is marked and left to that
// code.

template <class T>
class Sacos {
  enum Status { RANK, CONVERGED, DEGENERATE, IS_LEFT, HAS_OFFSET, HAS_LARGE_FEATURES, HAS_CLUSTER };

  struct Screened {
    T peak;
    T lam;
    Index kept;           // how many columns the pursuit gets
    bool counts_repeats;  // in the threshold's statistics
    bool is_padded;       // by constant columns
  };

  const Call& call;
  const View<T> matrix;
  const View<T> phi;  // without it, the matrix is a sketch, and no safeguard runs
  const View<Index> sampled;
  const View<T> key_weights;
  const View<T> schedule;
  const View<T> scores;
  const View<bool> outliers;
  const View<T> objectives;
  const View<Index> status;
  const View<T> projectors;  // if they are wanted
  const Settings settings;
  // Each of these four is 0 unless it is given.
  const double lam;
  const double energy;
  const double ridge;
  const Index wanted_rank;
  const bool keeps_whole_span;
  const double threshold_in_mads;
  const bool screens;
  const bool warns;
  const Index rows;
  const Index columns;
  const Index sample_size;
  const Index width;
  Cohort<T> cohort;
  std::optional<ColumnProducts<T>> sketcher;
  Dominance<T> dominance;
  Distances<T> distances;
  Distinct<T> distinct;
  Span<T> span;
  ClusterSearch<T> clusters;
  Array<T> sketches;
  Array<T> keys;
  Array<T> peaks;
  Array<T> scratch;
  Array<T> constant;  // the sketch of a constant column, at length 1
  Array<T> coordinates;
  Array<bool> is_distinct;
  Array<bool> is_kept;  // of each member's sample
  Array<Index> order;
  Array<Screened> screened;

  bool* kept_of(Index member) { return &is_kept[member * sample_size]; }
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

  // The peak past which a repeated column is a fill value.
  T longest_repeat(Index distinct_count) {
    for (Index j = 0, at = 0; j < sample_size; ++j)
      if (is_distinct[j]) scratch[at++] = peaks[j];
    return call.number("MAX_REPEAT_SIZE") * select(scratch.data(), distinct_count);
  }

  // Returns whether there are enough columns that count.
  bool inspect(Index b, bool counts_all) {
    Index count = 0;
    for (Index j = 0; j < sample_size; ++j)
      if (counts_all || is_distinct[j]) order[count++] = sampled(j);
    const Domination domination = dominance.inspect(b, order.data(), count);
    status(b, HAS_OFFSET) = domination.by_offset;
    status(b, HAS_LARGE_FEATURES) = domination.by_large_features;
    return counts_all || count >= rows;
  }

  // As `padding_columns`: if a repeat is a constant column, none such is kept. Returns whether so.
  bool drop_padding(const T* data, bool* kept) {
    span.take_units(data, cohort.width);
    const T* const units = span.units.data();
    const Index row = padded(sample_size);
    T* const along = keys.data();
    multiply(constant.data(), rows, 1, units, row, along, row, 1, rows, row);
    std::fill_n(scratch.data(), row, 0);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < row; ++j)
        scratch[j] = larger(scratch[j], std::abs(units[i * row + j] - constant[i] * along[j]));
    const T rounding = call.number("ROUNDING");
    const auto is_constant = [&](Index j) { return peaks[j] > 0 && scratch[j] < rounding; };
    bool is_padded = false;
    for (Index j = 0; j < sample_size; ++j) is_padded |= !kept[j] && is_constant(j);
    for (Index j = 0; is_padded && j < sample_size; ++j) kept[j] &= !is_constant(j);
    return is_padded;
  }

  void scale_columns(T* data, const T* factors) {
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < sample_size; ++j) data[i * cohort.width + j] *= factors[j];
  }

  // As `clip_long_columns`.
  void shorten_long_columns(T* data) {
    std::fill_n(scratch.data(), sample_size, 0);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < sample_size; ++j)
        scratch[j] += data[i * cohort.width + j] * data[i * cohort.width + j];
    for (Index j = 0; j < sample_size; ++j)
      scratch[j] = scratch[j] > 0 ? std::sqrt(scratch[j]) : NAN;
    const T longest = call.number("LONGEST_COLUMN") * select(scratch.data(), sample_size);
    for (Index j = 0; j < sample_size; ++j)
      scratch[j] = scratch[j] > longest ? longest / scratch[j] : 1;
    scale_columns(data, scratch.data());
  }

  // Up to the pursuit. Returns whether the kernel can handle the sample.
  bool start(Index b, Index member) {
    T* const data = cohort.blank(member);
    const T peak = take_sample(b, member, data);
    if (std::isnan(peak)) return false;

    const Index distinct_count =
        screens ? mark_distinct(data, sample_size, cohort.width) : sample_size;
    if (distinct_count < sample_size && call.number("may_refill") != 0) return false;
    const bool is_mostly_repeats = 2 * distinct_count < sample_size;
    const bool is_flat_background =
        is_mostly_repeats && !has_structure<T>(call, {data, cohort.width, rows}, sample_size,
                                               is_distinct.data(), matrix.size[1]);
    const bool counts_all = distinct_count == sample_size || is_flat_background;
    if (warns && !inspect(b, counts_all)) return false;

    bool* const kept = kept_of(member);
    const T fill_value = counts_all || !energy ? 0 : longest_repeat(distinct_count);
    for (Index j = 0; j < sample_size; ++j)
      kept[j] = counts_all || is_distinct[j] || (peaks[j] > 0 && peaks[j] <= fill_value);
    const bool is_padded = !counts_all && drop_padding(data, kept);
    const Index count = std::count(kept, kept + sample_size, true);
    if (count < sample_size) {
      std::copy_n(kept, sample_size, scratch.data());
      scale_columns(data, scratch.data());
    }
    if (keeps_whole_span) shorten_long_columns(data);

    const double default_lam =
        smaller(std::sqrt(double(rows) / larger<Index>(count, 1)), call.number("MAX_DEFAULT_LAM"));
    screened[member] = {peak, T(lam ? lam : default_lam), count, is_flat_background, is_padded};
    cohort.start(member, settings.starting_threshold(schedule));
    return true;
  }

  // Returns whether the sampled inliers lie in the span exactly.
  bool find_span(Index member) {
    span.take_spectrum(cohort, member);
    if (energy || wanted_rank) {
      energy ? span.cut_by_energy(energy) : span.cut_at_rank(wanted_rank);
      return false;
    }
    const double squared_norm = cohort.measure_errors(member, scratch.data());
    if (ridge) {
      span.cut_softly(ridge * squared_norm);
      return false;
    }
    const bool* const kept = kept_of(member);
    for (Index j = 0; j < sample_size; ++j) scratch[j] = kept[j] ? scratch[j] : T(NAN);
    const T of_inlier = select(scratch.data(), sample_size, call.number("NOISE_QUANTILE"));
    const double noise = std::isnan(of_inlier) ? 0 : of_inlier * screened[member].kept / rows;
    const double tolerance = call.number("tolerance");
    span.cut_above_noise(noise, tolerance);
    if (schedule) return false;
    span.take_units(cohort.sample(member), cohort.width);
    return span.refit_if_exact(kept, call.number("SOLVED_SINE") * tolerance);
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

  T robust_threshold(Index b, Index member) {
    const bool counts_repeats = screened[member].counts_repeats;
    if (!counts_repeats) mark_distinct(sketch_of(member), columns, width);
    const T median = median_deviation(&scores(b), 0, counts_repeats);
    return median + T(threshold_in_mads) * median_deviation(&scores(b), median, counts_repeats);
  }

  void flag_outliers(Index b, Index member, bool is_exact) {
    const T* const own_scores = &scores(b);
    const T threshold = is_exact ? 0 : robust_threshold(b, member);
    const T floor = call.number(is_exact ? "exact_floor" : "tolerance_floor");
    const T* const own_peaks = peaks.data();
    bool* const flags = &outliers(b);
    for (Index j = 0, count = columns; j < count; ++j)
      flags[j] = own_scores[j] > larger(threshold, floor * own_peaks[j]);
  }

  // Returns whether all of the sketch is finite.
  bool score(Index b, Index member) {
    const T* const basis = span.basis.data();
    const Index count = span.directions;
    const auto project = [&](const T* strip, Index wide, T* out) {
      multiply(basis, rows, 1, strip, wide, coordinates.data(), wide, count, rows, wide);
      multiply(basis, 1, rows, coordinates.data(), wide, out, wide, rows, count, wide);
      for (Index at = 0, end = rows * wide; at < end; ++at) out[at] = strip[at] - out[at];
    };
    for (Index first = 0; first < columns; first += STRIP)
      distances(project, sketch_of(member) + first, width, smaller(STRIP, columns - first),
                &scores(b, first), &peaks[first]);
    Index non_finite = 0;
    for (Index j = 0; j < columns; ++j) non_finite += std::isnan(peaks[j]);
    return non_finite == 0;
  }

  // After the pursuit. Returns whether the kernel has handled the sample.
  bool finish(Index b, Index member) {
    if (!schedule && !cohort.is_converged(member)) return false;
    const bool is_exact = find_span(member);
    const bool is_empty = span.rank == 0 && cohort.objective(member) > 0 && !is_exact;
    const bool is_degenerate = is_empty || (span.rank == rows && !ridge);
    if (is_empty && !schedule) return false;
    if (warns && keeps_whole_span && !is_degenerate) {
      const bool may_be_too_few = screened[member].kept < 4 * span.rank + 4;
      if (may_be_too_few) return false;
      status(b, HAS_CLUSTER) = clusters.search(span.units.data(), span.unit_coordinates(),
                                               span.rank, span.rank, is_distinct.data());
    }
    if (screened[member].is_padded) span.absorb(constant.data(), ridge != 0);
    if (!score(b, member)) return false;
    if (screens) flag_outliers(b, member, is_exact);
    if (projectors) span.write_projector(projectors, b);
    status(b, RANK) = span.rank;
    status(b, CONVERGED) = cohort.is_converged(member);
    status(b, DEGENERATE) = is_degenerate;
    objectives(b) = cohort.objective(member) * screened[member].peak;
    return true;
  }

  void sketch_a_constant() {
    for (Index i = 0; i < rows; ++i)
      for (Index k = 0; k < phi.size[2]; ++k) constant[i] += phi(0, i, k);
    const T* const first = constant.data();
    const double length = std::sqrt(std::inner_product(first, first + rows, first, 0.0));
    for (Index i = 0; length > 0 && i < rows; ++i) constant[i] /= length;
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
        objectives(call, 7),
        status(call, 8),
        projectors(call, 9),
        settings(call),
        lam(call.number("lam")),
        energy(call.number("energy")),
        ridge(call.number("ridge")),
        wanted_rank(call.number("rank")),
        keeps_whole_span(!energy && !ridge && !wanted_rank),
        threshold_in_mads(call.number("deviations") * call.number("MAD_TO_DEVIATION")),
        screens(bool(phi)),
        warns(screens && !schedule),
        rows(key_weights.size[1]),
        columns(matrix.size[2]),
        sample_size(sampled.size[0]),
        width(padded(larger(columns, sample_size)) + PAD),
        cohort(call, rows, sample_size, members),
        dominance(call, matrix, energy != 0),
        distances(rows),
        distinct(screens ? larger(columns, sample_size) : 0, call.number("key_tolerance")),
        span(call, rows, sample_size),
        clusters(call, rows, warns && keeps_whole_span ? sample_size : 0),
        sketches(members * rows * width),
        keys(2 * width),
        peaks(width),
        scratch(width),
        constant(rows),
        coordinates((rows + 1) * STRIP),
        is_distinct(width),
        is_kept(members * sample_size),
        order(sample_size),
        screened(members) {
    if (!screens) return;
    sketcher.emplace(phi, matrix);
    sketch_a_constant();
  }

  void detect(Index first) {
    bool are_in_range = true;
    for (Index j = 0; j < sample_size; ++j) are_in_range &= sampled(j) >= 0 && sampled(j) < columns;
    cohort.clear();
    for (Index member = 0; member < smaller(cohort.size, matrix.size[0] - first); ++member)
      status(first + member, IS_LEFT) = !(are_in_range && start(first + member, member));
    cohort.solve(
        schedule, settings, [&](Index member) { return screened[member].lam; },
        [&](Index member) { status(first + member, IS_LEFT) = !finish(first + member, member); });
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
