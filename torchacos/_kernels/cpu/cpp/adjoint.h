// Iterations of the transposed linear system of `_solvers/implicit.py`, for a small, wide sample.

template <class T>
class Adjoint {
  const View<T> solutions;
  const View<T> targets;
  const View<T> vectors;
  const View<T> turned_rows;
  const View<T> leading_cuts;
  const View<T> leading_slopes;
  const View<T> given_gains;
  const View<T> given_outward;
  const View<T> residuals;
  const bool by_entry;
  const T relaxation;
  const Index rows;
  const Index width;
  const Index entries;
  Array<T> solution;
  Array<T> target;
  Array<T> turned;  // W
  Array<T> gains;
  Array<T> outward;
  Array<T> clipped;
  Array<T> change;
  Array<T> along;
  Array<T> dots;
  Array<T> cuts;
  Array<T> slopes;
  Array<T> of_gram;
  Array<T> turns;

  void read(Index b) {
    solutions.read(b, solution.data(), width);
    targets.read(b, target.data(), width);
    turned_rows.read(b, turned.data(), width);
    given_gains.read(b, gains.data(), width);
    given_outward.read(b, outward.data(), width);
    const Index first = rows - leading_cuts.size[1];
    for (Index i = first; i < rows; ++i) {
      cuts[i] = leading_cuts(b, i - first);
      for (Index j = 0; j < rows; ++j)
        slopes[i * rows + j] = slopes[j * rows + i] = leading_slopes(b, i - first, j);
    }
  }

  // Bv, and v − 2Bv.
  void reflect() {
    if (!by_entry) column_dots(outward.data(), solution.data(), rows, width, dots.data());
    for (Index i = 0; i < entries; i += width)
      for (Index j = 0; j < width; j += Simd<T>::lanes) {
        const Vector<T> value = load(&solution[i + j]);
        const Vector<T> kept =
            load(&gains[i + j]) * (value - load(&outward[i + j]) * load(&dots[j]));
        store(&clipped[i + j], kept);
        store(&change[i + j], value - 2 * kept);
      }
  }

  // (I − A) times `change`, in its place.
  void cut(Index b) {
    const T* const u = &vectors(b);
    multiply(u, vectors.stride[2], vectors.stride[1], change.data(), width, along.data(), width,
             rows, rows, width);
    std::fill_n(of_gram.data(), rows * rows, 0);
    add_long_row_products<T>({along.data(), width, rows}, {turned.data(), width, rows}, width,
                             of_gram.data(), rows);
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < rows; ++j)
        turns[i * rows + j] =
            slopes[i * rows + j] * (of_gram[i * rows + j] + of_gram[j * rows + i]);
      for (Index j = 0; j < width; j += Simd<T>::lanes)
        store(&along[i * width + j], cuts[i] * load(&along[i * width + j]));
    }
    multiply(turns.data(), rows, 1, turned.data(), width, along.data(), width, rows, rows, width,
             true);
    multiply(u, vectors.stride[1], vectors.stride[2], along.data(), width, change.data(), width,
             rows, rows, width);
  }

 public:
  explicit Adjoint(const Call& call)
      : solutions(call, 0),
        targets(call, 1),
        vectors(call, 2),
        turned_rows(call, 3),
        leading_cuts(call, 4),
        leading_slopes(call, 5),
        given_gains(call, 6),
        given_outward(call, 7),
        residuals(call, 8),
        by_entry(call.number("by_entry") != 0),
        relaxation(call.number("relaxation")),
        rows(solutions.size[1]),
        width(padded(solutions.size[2])),
        entries(rows * width),
        solution(entries),
        target(entries),
        turned(entries),
        gains(entries),
        outward(entries),
        clipped(entries),
        change(entries),
        along(entries),
        dots(width),
        cuts(rows),
        slopes(rows * rows),
        of_gram(rows * rows),
        turns(rows * rows) {}

  void iterate(Index b, Index count) {
    read(b);
    for (Index done = 0; done < count; ++done) {
      reflect();
      cut(b);
      for (Index at = 0; at < entries; at += Simd<T>::lanes) {
        const Vector<T> value = load(&solution[at]);
        const Vector<T> residual =
            load(&change[at]) + load(&clipped[at]) + load(&target[at]) - value;
        store(&change[at], residual);
        store(&solution[at], value + relaxation * residual);
      }
    }
    solutions.write(b, solution.data(), width);
    residuals.write(b, change.data(), width);
  }
};

template <class T>
void adjoint(const Call& call) {
  const View<T> solutions(call, 0);
  const Index count = call.number("count");
  const Index cost = count * solutions.size[1] * solutions.size[1] * solutions.size[2];
  in_parallel(call, solutions.size[0], cost, [&](Tasks& tasks) {
    Adjoint<T> solver(call);
    for (Index b; tasks.next(b);) solver.iterate(b, count);
  });
}
