// Order statistics, by bisection on the value: counting needs neither branches nor moves.

template <class T>
inline T lowest(Vector<T> value) {
  T least = value[0];
  for (Index lane = 1; lane < Simd<T>::lanes; ++lane) least = smaller<T>(least, value[lane]);
  return least;
}

// The entry of rank ⌈share·count⌉, where NaN does not count. If there is no other, it is NaN.
template <class T>
T select(const T* values, Index length, double share = 0.5) {
  using Counts = decltype(Vector<T>{} < Vector<T>{});
  constexpr Index lanes = Simd<T>::lanes;
  constexpr T INF = std::numeric_limits<T>::infinity();
  constexpr T MOST = std::numeric_limits<T>::max();
  const Index whole = length / lanes * lanes;
  const Vector<T> far = Vector<T>{} + INF;
  Vector<T> tail = far - far;
  Vector<T> least = far;
  Vector<T> most = -far;
  for (Index at = whole; at < length; ++at) tail[at - whole] = values[at];
  const auto each = [&](const auto& visit) {
    for (Index at = 0; at < whole; at += lanes) visit(load(values + at));
    visit(tail);
  };
  const auto count_to = [&](T limit) {
    Counts counts = {};
    each([&](Vector<T> x) { counts -= x <= limit; });
    Index count = 0;
    for (Index lane = 0; lane < lanes; ++lane) count += counts[lane];
    return count;
  };
  const Index count = count_to(INF);
  const Index rank = larger<Index>(std::ceil(share * count - 1e-6), 1);
  if (count == 0) return NAN;
  // The answer stays between `low` and `high`, which each round first moves onto entries.
  for (T low = -INF, high = INF;; least = far, most = -far) {
    each([&](Vector<T> x) {
      const Vector<T> above = x >= low ? x : far;
      const Vector<T> below = x <= high ? x : -far;
      least = least < above ? least : above;
      most = most > below ? most : below;
    });
    low = lowest<T>(least);
    high = -lowest<T>(-most);
    for (int turn = 0; turn < 10; ++turn) {
      const T pivot = larger(low, -MOST) / 2 + smaller(high, MOST) / 2;
      if (pivot <= low || pivot >= high) return count_to(low) >= rank ? low : high;
      const Index below = count_to(pivot);
      if (below == rank) {
        most = -far;
        each([&](Vector<T> x) { most = larger(most, x <= pivot ? x : -far); });
        return -lowest<T>(-most);
      }
      (below > rank ? high : low) = pivot;
    }
  }
}

// A quantile of each row of (A, B, n).
template <class T>
void quantile(const Call& call) {
  const View<T> values(call, 0);
  const View<T> out(call, 1);
  const Index length = values.size[2];
  const Index step = values.stride[2];
  const Index rows = values.size[0] * values.size[1];
  const Index group = 1 + 4096 / length;
  in_parallel(call, parts_of(rows, group), 2 * group * length, [&](Tasks& tasks) {
    Array<T> copy(step == 1 ? 0 : length);
    for (Index task; tasks.next(task);)
      for (Index row = task * group; row < smaller(rows, (task + 1) * group); ++row) {
        const Index a = row / values.size[1];
        const Index b = row % values.size[1];
        for (Index at = 0; step != 1 && at < length; ++at) copy[at] = values(a, b, at);
        out(a, b) = select(step == 1 ? &values(a, b) : copy.data(), length, call.number("share"));
      }
  });
}
