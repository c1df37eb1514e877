// `clustered_outliers` of `_safeguards/clustered.py`, a sample at a time, within the subspace.

// Each column at length 1, in place, or zero. `scratch` holds a padded row.
template <class T>
void to_unit_columns(T* values, Index rows, Index width, T* scratch) {
  const auto divide = [&] {
    for (Index j = 0; j < width; j += Simd<T>::lanes) {
      const Vector<T> divisor = load(scratch + j) > 0 ? load(scratch + j) : filled<T>(1);
      for (Index at = j; at < rows * width; at += width)
        store(values + at, load(values + at) / divisor);
    }
  };
  column_peaks(values, rows, width, width, scratch);
  divide();
  column_dots(values, values, rows, width, scratch);
  for (Index j = 0; j < width; ++j) scratch[j] = std::sqrt(scratch[j]);
  divide();
}

template <class T>
class ClusterSearch {
  const Call& call;
  const Index starts;
  const Index rows;
  const Index columns;
  const Index width;
  Array<T> white;
  Array<T> directions;  // as rows
  Array<T> along;       // each column's coordinate in each direction
  Array<T> by_column;
  Array<bool> is_present;
  Array<Index> order;

  // From `count` rows of coordinates to rows of equal variance and no correlation, by Gram and
  // Schmidt. Returns how many of those there are.
  Index whiten(const T* coordinates, Index count, Index present) {
    Index rank = 0;
    double largest = 0;
    for (Index k = 0; k < count; ++k) {
      T* const row = &white[rank * width];
      std::copy_n(coordinates + k * width, width, row);
      largest = larger(largest, dot(row, row, width));
      for (Index earlier = 0; earlier < rank; ++earlier) {
        const T* const other = &white[earlier * width];
        const T share = dot(row, other, width) / present;
        for (Index j = 0; j < width; ++j) row[j] -= share * other[j];
      }
      const double squares = dot(row, row, width);
      if (!(squares > squared(call.number("ROUNDING")) * largest)) continue;
      const T gain = std::sqrt(present / squares);
      for (Index j = 0; j < width; ++j) row[j] *= gain;
      ++rank;
    }
    return rank;
  }

  template <class Value>
  void sort_descending(const Value* values, Index count) {
    std::iota(order.data(), order.data() + count, 0);
    std::stable_sort(order.data(), order.data() + count,
                     [&](Index x, Index y) { return values[x] > values[y]; });
  }

  void start_from_long_columns(Index rank, Index present) {
    const double spread = call.number("CLUSTER_START_SPREAD");
    column_dots(white.data(), white.data(), rank, width, by_column.data());
    sort_descending(by_column.data(), columns);
    for (Index start = 0; start < starts; ++start) {
      const Index place = squared(spread * start / (starts - 1)) * present;
      for (Index k = 0; k < rank; ++k)
        directions[start * rank + k] = white[k * width + order[smaller(place, columns - 1)]];
    }
  }

  void measure_along_directions(Index rank) {
    for (Index start = 0; start < starts; ++start) {
      T* const direction = &directions[start * rank];
      double squares = 0;
      for (Index k = 0; k < rank; ++k) squares += squared(direction[k]);
      const double gain = squares > 0 ? 1 / std::sqrt(squares) : 0;
      for (Index k = 0; k < rank; ++k) direction[k] *= gain;
    }
    multiply(directions.data(), rank, 1, white.data(), width, along.data(), width, starts, rank,
             width);
  }

  void turn_to_far_columns(Index rank) {
    T* const values = along.data();
    for (Index at = 0, count = starts * width; at < count; ++at)
      values[at] -= smaller<T>(larger<T>(values[at], -1), 1);
    std::fill_n(directions.data(), starts * rank, 0);
    add_long_row_products<T>({values, width, starts}, {white.data(), width, rank}, width,
                             directions.data(), rank);
  }

  // The direction in which the majority of the columns lie nearest to zero, and how near, if it is
  // one that they leave unused.
  std::pair<Index, T> least_used_direction(Index present) {
    const double majority = call.number("CLUSTER_MAJORITY");
    const T unused = call.number("UNUSED_DIRECTION");
    const bool* const counts = is_present.data();
    std::pair<Index, T> best = {-1, unused};
    for (Index start = 0; start < starts; ++start) {
      T* const sizes = &along[start * width];
      int far = 0;
      int near = present - columns;  // since columns of zeros do not count
      for (Index j = 0, count = columns; j < count; ++j) {
        far += std::abs(sizes[j]) > 1;
        near += std::abs(sizes[j]) < unused;
      }
      if (far == 0 || near + 1 < majority * present) continue;
      for (Index j = 0; j < columns; ++j) sizes[j] = counts[j] ? std::abs(sizes[j]) : T(NAN);
      const T within = select(sizes, columns, majority);
      if (within < best.second) best = {start, within};
    }
    return best;
  }

 public:
  ClusterSearch(const Call& given, Index m, Index n)
      : call(given),
        starts(call.number("CLUSTER_STARTS")),
        rows(m),
        columns(n),
        width(padded(columns)),
        white(rows * width),
        directions(starts * rows),
        along(starts * width),
        by_column(width),
        is_present(width),
        order(columns) {}

  // Of unit columns in padded rows, and their coordinates in the subspace, the largest first.
  // Returns whether there is a cluster, and marks its `members`.
  bool search(const T* units, const T* coordinates, Index count, Index rank, bool* members) {
    std::fill_n(members, columns, false);
    column_dots(units, units, rows, width, by_column.data());
    for (Index j = 0; j < columns; ++j) is_present[j] = by_column[j] > 0;
    const Index present = std::count(is_present.data(), is_present.data() + columns, true);
    if (present < call.number("MIN_COLUMNS_PER_DIRECTION") * rank) return false;
    count = whiten(coordinates, count, present);
    if (count == 0) return false;
    start_from_long_columns(count, present);
    for (Index round = call.number("CLUSTER_ROUNDS"); round > 0; --round) {
      measure_along_directions(count);
      turn_to_far_columns(count);
    }
    measure_along_directions(count);
    const auto [best, within] = least_used_direction(present);
    if (best < 0) return false;
    const T far =
        larger(call.number("CLUSTER_MULTIPLE") * within, call.number("MIN_CLUSTER_COORDINATE"));
    for (Index j = 0; j < columns; ++j) members[j] = along[best * width + j] > far;
    return std::count(members, members + columns, true) > 0;
  }
};

// The eigenpairs of X Xᵀ in descending order, for an X of padded rows.
template <class T>
class LeadingDirections {
  Eigen eigen;
  RowProducts products;
  Array<Index> order;

 public:
  const Index rows;
  Array<double> values;
  Array<T> vectors;  // as rows

  explicit LeadingDirections(Index m)
      : eigen(m), products(m), order(m), rows(m), values(m), vectors(m * m) {}

  // Returns whether X is finite.
  bool find(const T* matrix, Index width) {
    products(matrix, matrix, width, eigen.matrix.data(), eigen.row);
    for (Index i = 0; i < rows; ++i)
      if (!std::isfinite(eigen.matrix[i * eigen.row + i])) return false;
    eigen.solve();
    std::iota(order.data(), order.data() + rows, 0);
    std::sort(order.data(), order.data() + rows,
              [&](Index x, Index y) { return eigen.values[x] > eigen.values[y]; });
    for (Index k = 0; k < rows; ++k) {
      values[k] = eigen.values[order[k]];
      std::copy_n(&eigen.vectors[order[k] * eigen.row], rows, &vectors[k * rows]);
    }
    return true;
  }

  Index count_above(double share) const {
    return std::count_if(values.data(), values.data() + rows,
                         [&](double value) { return value > share * values[0]; });
  }
};

template <class T>
void clustered(const Call& call) {
  const View<T> samples(call, 0);
  const View<T> projectors(call, 1);
  const View<Index> ranks(call, 2);
  const View<bool> clusters(call, 3);
  const Index rows = samples.size[1];
  const Index columns = samples.size[2];
  const Index width = padded(columns);
  in_parallel(call, samples.size[0], 100 * rows * columns, [&](Tasks& tasks) {
    ClusterSearch<T> search(call, rows, columns);
    LeadingDirections<T> leading(rows);
    Array<T> units(rows * width);
    Array<T> inside(rows * width);
    Array<T> coordinates(rows * width);
    for (Index b; tasks.next(b);) {
      std::fill_n(units.data(), rows * width, 0);
      samples.read(b, units.data(), width);
      to_unit_columns(units.data(), rows, width, inside.data());
      Projection<T>{projectors, b}(units.data(), width, inside.data());
      for (Index at = 0; at < rows * width; ++at) inside[at] = units[at] - inside[at];
      const bool is_finite = leading.find(inside.data(), width);
      const Index count =
          is_finite ? smaller(ranks(b), leading.count_above(squared(call.number("ROUNDING")))) : 0;
      multiply(leading.vectors.data(), rows, 1, inside.data(), width, coordinates.data(), width,
               count, rows, width);
      search.search(units.data(), coordinates.data(), count, ranks(b), &clusters(b));
    }
  });
}
