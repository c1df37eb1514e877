// `filled_in` of `_detectors/scores.py`: a least-squares fit of each column's missing entries.

// Cholesky's method. `system` holds the lower triangle, and `values` the right side and then x.
inline void solve_definite(double* system, Index stride, Index size, double* values) {
  for (Index i = 0; i < size; ++i) {
    double* row = system + i * stride;
    for (Index j = 0; j <= i; ++j) {
      const double* earlier = system + j * stride;
      double sum = row[j];
      for (Index k = 0; k < j; ++k) sum -= row[k] * earlier[k];
      row[j] = j < i ? sum * earlier[j] : 1 / std::sqrt(sum);  // the diagonal is kept inverted
    }
    for (Index k = 0; k < i; ++k) values[i] -= row[k] * values[k];
    values[i] *= row[i];
  }
  for (Index i = size - 1; i >= 0; --i) {
    const double* row = system + i * stride;
    values[i] *= row[i];
    for (Index k = 0; k < i; ++k) values[k] -= row[k] * values[i];
  }
}

inline void fill_in(const Call& call) {
  constexpr Index BLOCK = 64;  // columns of a task
  const View<double> sketch(call, 0);
  const View<double> metric(call, 1);
  const View<bool> observed(call, 2);
  const View<double> filled(call, 3);
  const double ridge = call.number("MISSING_RIDGE");
  const Index rows = sketch.size[1];
  const Index columns = sketch.size[2];
  const Index blocks = parts_of(columns, BLOCK);
  in_parallel(call, sketch.size[0] * blocks, BLOCK * rows * rows, [&](Tasks& tasks) {
    Array<double> block(rows * BLOCK);
    Array<double> pulls(rows * BLOCK);
    Array<double> system(rows * rows);
    Array<double> moves(rows);
    Array<Index> missing(rows);
    for (Index task; tasks.next(task);) {
      const Index b = task / blocks;
      const Index first = task % blocks * BLOCK;
      const Index taken = smaller(BLOCK, columns - first);
      sketch.read(b, block.data(), BLOCK, first, taken);
      multiply(&metric(b), metric.stride[1], metric.stride[2], block.data(), BLOCK, pulls.data(),
               BLOCK, rows, rows, taken);
      for (Index j = 0; j < taken; ++j) {
        Index count = 0;
        for (Index i = 0; i < rows; ++i) {
          missing[count] = i;
          count += !observed(b, i, first + j);
        }
        for (Index i = 0; i < count; ++i) {
          for (Index k = 0; k <= i; ++k) system[i * rows + k] = metric(b, missing[i], missing[k]);
          system[i * rows + i] += ridge;
          moves[i] = pulls[missing[i] * BLOCK + j];
        }
        solve_definite(system.data(), rows, count, moves.data());
        for (Index i = 0; i < count; ++i) block[missing[i] * BLOCK + j] -= moves[i];
      }
      filled.write(b, block.data(), BLOCK, first, taken);
    }
  });
}
