// `clustered_outliers` of `_safeguards/clustered.py`, a sample at a time, within the subspace.

template <class T>
class ClusterSearch {
  const Call& call;
  const View<T> samples;
  const View<T> projectors;
  const View<Index> ranks;
  const View<bool> clusters;
  const Index starts;
  const Index rows;
  const Index columns;
  const Index width;
  Eigen eigen;
  RowProducts products;
  Array<T> units;
  Array<T> inside;
  Array<T> whitener;
  Array<T> white;
  Array<T> directions;  // as rows
  Array<T> along;       // each column's coordinate in each direction
  Array<T> by_column;
  Array<bool> is_present;
  Array<Index> order;

  // Returns how many columns are not zero.
  Index take_unit_columns(Index b) {
    std::fill_n(units.data(), rows * width, 0);
    samples.read(b, units.data(), width);
    const auto divide = [&] {
      for (Index i = 0; i < rows; ++i)
        for (Index j = 0; j < width; ++j)
          units[i * width + j] /= by_column[j] > 0 ? by_column[j] : 1;
    };
    column_peaks(units.data(), rows, width, width, by_column.data());
    divide();
    column_dots(units.data(), units.data(), rows, width, by_column.data());
    for (Index j = 0; j < width; ++j) by_column[j] = std::sqrt(by_column[j]);
    divide();
    for (Index j = 0; j < columns; ++j) is_present[j] = by_column[j] > 0;
    return std::count(is_present.data(), is_present.data() + columns, true);
  }

  // The columns' parts in the subspace, with equal variance in all its directions. Returns how
  // many of those there are.
  Index whiten(Index b, Index present) {
    multiply(&projectors(b), projectors.stride[1], projectors.stride[2], units.data(), width,
             inside.data(), width, rows, rows, width);
    for (Index at = 0; at < rows * width; ++at) inside[at] = units[at] - inside[at];
    products(inside.data(), inside.data(), width, eigen.matrix.data(), eigen.row);
    for (Index i = 0; i < rows; ++i)
      if (!std::isfinite(eigen.matrix[i * eigen.row + i])) return 0;
    eigen.solve();
    sort_descending(eigen.values.data(), rows);
    const double least = squared(call.number("ROUNDING")) * eigen.values[order[0]];
    Index rank = 0;
    for (; rank < smaller(rows, ranks(b)) && eigen.values[order[rank]] > least; ++rank) {
      const double gain = std::sqrt(present / eigen.values[order[rank]]);
      for (Index j = 0; j < rows; ++j)
        whitener[rank * rows + j] = gain * eigen.vectors[order[rank] * eigen.row + j];
    }
    multiply(whitener.data(), rows, 1, inside.data(), width, white.data(), width, rank, rows,
             width);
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

  // The direction in which the majority of the columns lie nearest to zero, and how near.
  std::pair<Index, T> least_used_direction() {
    const double majority = call.number("CLUSTER_MAJORITY");
    const bool* const counts = is_present.data();
    std::pair<Index, T> best = {0, INFINITY};
    for (Index start = 0; start < starts; ++start) {
      T* const sizes = &along[start * width];
      Index far = 0;
      for (Index j = 0, count = columns; j < count; ++j) {
        far += std::abs(sizes[j]) > 1;
        sizes[j] = counts[j] ? std::abs(sizes[j]) : T(NAN);
      }
      if (far == 0) continue;
      const T within = select(sizes, columns, majority);
      if (within < best.second) best = {start, within};
    }
    return best;
  }

 public:
  explicit ClusterSearch(const Call& given)
      : call(given),
        samples(call, 0),
        projectors(call, 1),
        ranks(call, 2),
        clusters(call, 3),
        starts(call.number("CLUSTER_STARTS")),
        rows(samples.size[1]),
        columns(samples.size[2]),
        width(padded(columns)),
        eigen(rows),
        products(rows),
        units(rows * width),
        inside(rows * width),
        whitener(rows * rows),
        white(rows * width),
        directions(starts * rows),
        along(starts * width),
        by_column(width),
        is_present(width),
        order(larger(rows, columns)) {}

  void search(Index b) {
    std::fill_n(&clusters(b), columns, false);
    const Index present = take_unit_columns(b);
    if (present < call.number("MIN_COLUMNS_PER_DIRECTION") * ranks(b)) return;
    const Index rank = whiten(b, present);
    if (rank == 0) return;
    start_from_long_columns(rank, present);
    for (Index round = call.number("CLUSTER_ROUNDS"); round > 0; --round) {
      measure_along_directions(rank);
      turn_to_far_columns(rank);
    }
    measure_along_directions(rank);
    const auto [best, within] = least_used_direction();
    if (!(within < call.number("UNUSED_DIRECTION"))) return;
    const T far =
        larger(call.number("CLUSTER_MULTIPLE") * within, call.number("MIN_CLUSTER_COORDINATE"));
    for (Index j = 0; j < columns; ++j) clusters(b, j) = along[best * width + j] > far;
  }
};

template <class T>
void clustered(const Call& call) {
  const View<T> samples(call, 0);
  in_parallel(call, samples.size[0], 100 * samples.size[1] * samples.size[2], [&](Tasks& tasks) {
    ClusterSearch<T> search(call);
    for (Index b; tasks.next(b);) search.search(b);
  });
}
