// The FISTA of `_solvers/ista.py` for a dense Q, on a group of samples to a thread.

// A matrix in panels as wide as a product's tile, so that it reads its memory in order.
template <class T>
class Panels {
  static constexpr Index PANEL = TILE_VECTORS * Simd<T>::lanes;
  Array<T> values;

 public:
  const Index depth;
  const Index width;

  Panels(const Call& call, const T* from, Index rows, Index columns, Index down, Index across)
      : values(rows * rounded_up(columns, PANEL)),
        depth(rows),
        width(rounded_up(columns, Simd<T>::lanes)) {
    in_parallel(call, parts_of(columns, PANEL), rows * PANEL, [&](Tasks& tasks) {
      for (Index panel; tasks.next(panel);)
        for (Index k = 0; k < rows; ++k)
          for (Index j = panel * PANEL; j < smaller(columns, (panel + 1) * PANEL); ++j)
            values[(panel * rows + k) * PANEL + j % PANEL] = from[k * down + j * across];
    });
  }

  // `count` rows of `left`, which are `row` apart, times the matrix, into rows of `width`.
  void premultiply(const T* left, Index row, Index count, T* out) const {
    constexpr Index DEEP = 96;  // rows of a panel, which stay in the first cache
    for (Index j = 0; j < width; j += PANEL)
      for (Index k = 0; k < depth; k += DEEP)
        multiply(left + k, row, 1, &values[j * depth + k * PANEL], PANEL, out + j, width, count,
                 smaller(DEEP, depth - k), smaller(PANEL, width - j), k > 0);
  }
};

template <class T>
class Fista {
  enum Step { SIZE, PENALTY_SHARE, MOMENTUM };

  struct Sample {
    Index place;  // in the batch
    Index age;    // iterations since its momentum restarted
    T largest;
    T penalty;
    T final;
  };

  const View<T> targets;
  const View<T> finals;
  const View<T> steps;
  const View<T> solutions;
  const View<bool> converged;
  const Panels<T>& analysis;   // Qᵀ
  const Panels<T>& synthesis;  // Q
  const Index limit;
  const Index measured;
  const Index columns;
  const Index width;
  const T tolerance;
  const T unrolled_tolerance;
  const T first_penalty;
  const T settled_move;
  const T penalty_fall;
  const T momentum_delay;
  const Index review_period;
  Array<T> solution;
  Array<T> previous;
  Array<T> point;
  Array<T> gradient;
  Array<T> residual;
  Array<Sample> samples;
  Index count = 0;

  void start(Index first, Index taken) {
    count = taken;
    for (Index s = 0; s < count; ++s)
      for (Index i = 0; i < measured; ++i) residual[s * analysis.width + i] = targets(first + s, i);
    synthesis.premultiply(residual.data(), analysis.width, count, gradient.data());
    for (Index s = 0; s < count; ++s) {
      T largest = 0;
      for (Index j = 0; j < columns; ++j)
        largest = larger(largest, std::abs(gradient[s * width + j]));
      const T final = finals(first + s);
      samples[s] = {first + s, 0, largest, larger(first_penalty * largest, final), final};
    }
    std::fill_n(solution.data(), count * width, 0);
    std::fill_n(previous.data(), count * width, 0);
  }

  void iterate(Index done) {
    stop_if_interrupted();
    const T step = steps ? steps(done, SIZE) : 1;
    for (Index s = 0; s < count; ++s) {
      Sample& own = samples[s];
      const T momentum = steps ? steps(done, MOMENTUM) : T(own.age) / (own.age + momentum_delay);
      if (steps)
        own.penalty =
            own.final + steps(done, PENALTY_SHARE) * larger<T>(own.largest - own.final, 0);
      ++own.age;
      for (Index at = s * width; at < (s + 1) * width; at += Simd<T>::lanes) {
        const Vector<T> x = load(&solution[at]);
        store(&point[at], x + momentum * (x - load(&previous[at])));
        store(&previous[at], x);
      }
    }
    analysis.premultiply(point.data(), width, count, residual.data());
    for (Index s = 0; s < count; ++s)
      for (Index i = 0; i < measured; ++i)
        residual[s * analysis.width + i] -= targets(samples[s].place, i);
    synthesis.premultiply(residual.data(), analysis.width, count, gradient.data());
    for (Index s = 0; s < count; ++s) {
      const Vector<T> cut = Vector<T>{} + step * samples[s].penalty;
      for (Index at = s * width; at < (s + 1) * width; at += Simd<T>::lanes) {
        const Vector<T> moved = load(&point[at]) - step * load(&gradient[at]);
        store(&solution[at], moved - (moved > cut ? cut : moved < -cut ? -cut : moved));
      }
    }
  }

  // The largest move beyond an entry's own rounding.
  T last_move(Index s) const {
    Vector<T> most = Vector<T>{} - T(INFINITY);
    for (Index at = s * width; at < (s + 1) * width; at += Simd<T>::lanes) {
      const Vector<T> x = load(&solution[at]);
      const Vector<T> move = x - load(&point[at]);
      const Vector<T> rounding = 2 * std::numeric_limits<T>::epsilon() * (x < 0 ? -x : x);
      const Vector<T> beyond = (move < 0 ? -move : move) - rounding;
      most = beyond > most ? beyond : most;
    }
    return -lowest<T>(-most);
  }

  bool points_uphill(Index s) const {
    Vector<T> slope = {};
    for (Index at = s * width; at < (s + 1) * width; at += Simd<T>::lanes) {
      const Vector<T> x = load(&solution[at]);
      slope += (load(&point[at]) - x) * (x - load(&previous[at]));
    }
    return total<T>(slope) > 0;
  }

  // Writes a sample's result, and gives its row to the last sample.
  void retire(Index s, bool is_converged) {
    converged(samples[s].place) = is_converged;
    std::copy_n(&solution[s * width], columns, &solutions(samples[s].place));
    if (s == --count) return;
    samples[s] = samples[count];
    std::copy_n(&solution[count * width], width, &solution[s * width]);
    std::copy_n(&previous[count * width], width, &previous[s * width]);
  }

  void review(bool is_last) {
    for (Index s = count - 1; s >= 0; --s) {
      Sample& own = samples[s];
      const T move = last_move(s);
      const bool is_done = own.penalty <= own.final && move <= tolerance * own.final;
      if (move <= settled_move * own.penalty)
        own.penalty = larger(penalty_fall * own.penalty, own.final);
      if (points_uphill(s)) own.age = 0;
      if (is_done || is_last) retire(s, is_done);
    }
  }

 public:
  Fista(const Call& call, const Panels<T>& transposed, const Panels<T>& matrix, Index group)
      : targets(call, 0),
        finals(call, 1),
        steps(call, 3),
        solutions(call, 4),
        converged(call, 5),
        analysis(transposed),
        synthesis(matrix),
        limit(steps ? steps.size[0] : Index(call.number("limit"))),
        measured(matrix.depth),
        columns(transposed.depth),
        width(matrix.width),
        tolerance(call.number("ISTA_TOLERANCE")),
        unrolled_tolerance(call.number("ISTA_UNROLLED_TOLERANCE")),
        first_penalty(call.number("ISTA_FIRST_PENALTY")),
        settled_move(call.number("ISTA_SETTLED_MOVE")),
        penalty_fall(call.number("ISTA_PENALTY_FALL")),
        momentum_delay(call.number("ISTA_MOMENTUM_DELAY")),
        review_period(call.number("ISTA_REVIEW_PERIOD")),
        solution(group * width),
        previous(group * width),
        point(group * width),
        gradient(group * width),
        residual(group * transposed.width),
        samples(group) {}

  void solve(Index first, Index taken) {
    start(first, taken);
    for (Index done = 1; done <= limit && count; ++done) {
      iterate(done - 1);
      if (!steps && (done % review_period == 0 || done == limit)) review(done == limit);
    }
    for (Index s = count - 1; s >= 0; --s) {  // at a fixed depth, all are still here
      const T excess =
          last_move(s) / steps(limit - 1, SIZE) + samples[s].penalty - samples[s].final;
      retire(s, excess <= unrolled_tolerance * samples[s].final);
    }
  }
};

template <class T>
void lasso(const Call& call) {
  constexpr Index MOST_IN_A_GROUP = 40;
  const View<T> targets(call, 0);
  const View<T> matrix(call, 2);
  const Index batch = targets.size[0];
  const Index measured = matrix.size[0];
  const Index columns = matrix.size[1];
  const Panels<T> transposed(call, matrix.data, columns, measured, matrix.stride[1],
                             matrix.stride[0]);
  const Panels<T> upright(call, matrix.data, measured, columns, matrix.stride[0], matrix.stride[1]);
  const Index group = smaller(parts_of(batch, call.threads), MOST_IN_A_GROUP);
  in_parallel(call, parts_of(batch, group), group * measured * columns, [&](Tasks& tasks) {
    Fista<T> fista(call, transposed, upright, group);
    for (Index task; tasks.next(task);)
      fista.solve(task * group, smaller(group, batch - task * group));
  });
}
