// From a pursuit's L to the projector off its span, as `_detectors/subspace.py` and
// `_safeguards/exact.py` have it for one sample. The projector is I − BᵀB for a few rows B.

template <class T>
class Span {
  const Call& call;
  const double rounding;
  const Index rows;
  const Index columns;
  const Index width;
  LeadingDirections<T> refit;
  Array<double> singular;  // L's, over τ and descending
  Array<double> values;
  Array<double> vectors;
  Array<Index> order;
  Array<T> coordinates;
  Array<T> near_units;
  Array<T> sines;
  Array<T> by_column;
  Array<bool> is_near;

  Index numerical_rank() const {
    return std::count_if(singular.data(), singular.data() + rows,
                         [&](double value) { return value > rounding * singular[0]; });
  }

  // Of the unit columns from the span of these rows.
  void measure_sines(const T* directions, Index count, T* out) {
    T* const outside = near_units.data();
    multiply(directions, rows, 1, units.data(), width, coordinates.data(), width, count, rows,
             width);
    multiply(directions, 1, rows, coordinates.data(), width, outside, width, rows, count, width);
    for (Index at = 0; at < rows * width; ++at) outside[at] -= units[at];
    column_dots(outside, outside, rows, width, out);
    for (Index j = 0; j < width; ++j) out[j] = std::sqrt(out[j]);
  }

  void refit_to_near_columns() {
    for (Index j = 0; j < width; ++j) by_column[j] = is_near[j];
    for (Index i = 0; i < rows * width; i += width)
      for (Index j = 0; j < width; ++j) near_units[i + j] = by_column[j] * units[i + j];
    refit.find(near_units.data(), width);
  }

  // Returns whether there was a column that holds a direction all alone.
  bool drop_lone_columns() {
    const Index count = refit.count_above(squared(rounding));
    multiply(refit.vectors.data(), rows, 1, units.data(), width, coordinates.data(), width, count,
             rows, width);
    std::fill_n(by_column.data(), width, 0);
    for (Index k = 0; k < count; ++k) {
      const T gain = 1 / refit.values[k];
      const T* const row = &coordinates[k * width];
      for (Index j = 0; j < width; ++j) by_column[j] += gain * row[j] * row[j];
    }
    const T lone = call.number("LONE_LEVERAGE");
    bool is_any_lone = false;
    for (Index j = 0; j < columns; ++j) {
      is_any_lone |= is_near[j] && by_column[j] >= lone;
      is_near[j] &= by_column[j] < lone;
    }
    return is_any_lone;
  }

 public:
  Array<T> basis;  // B
  Array<T> units;  // the sample's columns, which `take_units` fills
  Index directions = 0;
  Index rank = 0;

  Span(const Call& given, Index m, Index n)
      : call(given),
        rounding(call.number("ROUNDING")),
        rows(m),
        columns(n),
        width(padded(n)),
        refit(m),
        singular(m),
        values(m),
        vectors(m * m),
        order(m),
        coordinates(m * width),
        near_units(m * width),
        sines(width),
        by_column(width),
        is_near(width),
        basis((m + 1) * m),
        units(m * width) {}

  void take_spectrum(const Cohort<T>& cohort, Index member) {
    cohort.copy_spectrum(member, values.data(), vectors.data(), rows);
    std::iota(order.data(), order.data() + rows, 0);
    std::sort(order.data(), order.data() + rows,
              [&](Index x, Index y) { return values[x] > values[y]; });
    double squares = 0;
    for (Index k = 0; k < rows; ++k) {
      singular[k] = std::sqrt(larger(values[order[k]], 1.0)) - 1;
      squares += squared(singular[k]);
      std::copy_n(&vectors[order[k] * rows], rows, &basis[k * rows]);
    }
    if (squares <= call.number("ABSENT_LOW_RANK")) std::fill_n(singular.data(), rows, 0);
  }

  // The fewest directions that hold this share of the nuclear norm.
  void cut_by_energy(double energy) {
    const Index most = numerical_rank();
    const double nuclear_norm = std::accumulate(singular.data(), singular.data() + most, 0.0);
    rank = 0;
    for (double taken = 0; rank < most && taken < energy * nuclear_norm; ++rank)
      taken += singular[rank];
    directions = rank;
  }

  void cut_at_rank(Index wanted) { directions = rank = smaller(numerical_rank(), wanted); }

  // `shift` and `noise` are squared singular values, over τ².
  void cut_softly(double shift) {
    double removed = 0;
    for (directions = 0; directions < rows && singular[directions] > 0; ++directions) {
      const double share = squared(singular[directions]) / (squared(singular[directions]) + shift);
      for (Index i = 0; i < rows; ++i) basis[directions * rows + i] *= std::sqrt(share);
      removed += share;
    }
    rank = std::nearbyint(removed);
  }

  void cut_above_noise(double noise, double tolerance) {
    const double error = squared(larger(tolerance, rounding) * singular[0]);
    const double gap = squared(call.number("MIN_SINGULAR_GAP"));
    const auto padded_value = [&](Index k) { return squared(singular[k]) + error + noise; };
    rank = rows - 1;
    while (rank > 0 && !(padded_value(rank - 1) > gap * padded_value(rank))) --rank;
    if (rank == 0)
      while (rank < rows && squared(singular[rank]) > error) ++rank;
    directions = rank;
  }

  void take_units(const T* data, Index row) {
    for (Index i = 0; i < rows; ++i) std::copy_n(data + i * row, columns, &units[i * width]);
    to_unit_columns(units.data(), rows, width, by_column.data());
  }

  // Returns whether the span is now that of the columns near it, which are exactly low rank.
  bool refit_if_exact(const bool* is_kept, T least_sine) {
    measure_sines(basis.data(), rank, sines.data());
    for (Index j = 0; j < columns; ++j) sines[j] = is_kept[j] ? sines[j] : T(NAN);
    const T nearest = call.number("NEAREST_MULTIPLE") *
                      select(sines.data(), columns, call.number("NEAREST_QUANTILE"));
    const T widest = larger(smaller(select(sines.data(), columns), nearest), least_sine);
    const T near_sine = larger<T>(call.number("NEAR_SINE"), least_sine);
    if (!(widest <= near_sine)) return false;
    for (Index j = 0; j < columns; ++j) is_near[j] = sines[j] <= widest;
    refit_to_near_columns();
    if (drop_lone_columns()) refit_to_near_columns();
    const Index found = refit.count_above(squared(rounding));
    if (found == rows ||
        found != refit.count_above(call.number("CLEAR_EIGENVALUE") * squared(rounding)))
      return false;
    measure_sines(refit.vectors.data(), found, by_column.data());
    Index inside = 0;
    Index nearby = 0;
    for (Index j = 0; j < columns; ++j) {
      inside += is_kept[j] && by_column[j] <= least_sine;
      nearby += sines[j] <= near_sine;
    }
    if (2 * inside < nearby || std::count(is_near.data(), is_near.data() + columns, true) <= found)
      return false;
    std::copy_n(refit.vectors.data(), found * rows, basis.data());
    directions = rank = found;
    return true;
  }

  // The unit columns' coordinates in the span.
  const T* unit_coordinates() {
    multiply(basis.data(), rows, 1, units.data(), width, coordinates.data(), width, rank, rows,
             width);
    return coordinates.data();
  }

  // As `absorb_padding`, for the sketch of a constant column at length 1.
  void absorb(const T* constant, bool is_soft) {
    T* const outside = &basis[directions * rows];
    std::copy_n(constant, rows, outside);
    // Twice for a hard cut, whose residual may be as small as B's own rounding.
    for (int turn = 0; turn < (is_soft ? 1 : 2); ++turn)
      for (Index k = 0; k < directions; ++k) {
        const T along = std::inner_product(outside, outside + rows, &basis[k * rows], 0.0);
        for (Index i = 0; i < rows; ++i) outside[i] -= along * basis[k * rows + i];
      }
    const double square =
        std::inner_product(outside, outside + rows, is_soft ? constant : outside, 0.0);
    if (!(square > call.number("MIN_PADDING_RESIDUAL"))) return;
    for (Index i = 0; i < rows; ++i) outside[i] /= std::sqrt(square);
    ++directions;
    ++rank;
  }

  void write_projector(const View<T>& projectors, Index b) const {
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < rows; ++j) {
        T removed = 0;
        for (Index k = 0; k < directions; ++k) removed += basis[k * rows + i] * basis[k * rows + j];
        projectors(b, i, j) = (i == j) - removed;
      }
  }
};
