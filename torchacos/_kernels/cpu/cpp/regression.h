// `robust_weights` of `_operators/regression.py`, with a column of the targets in each lane.

class Regression {
  using Lanes = Vector<float>;
  using Bits = decltype(Lanes{} < Lanes{});
  static constexpr Index lanes = Simd<float>::lanes;
  static constexpr int MEDIAN_BITS = 20;  // of a float32, from the top, which leave it 2e-4 off
  static constexpr float NO_SAY = 1e15;

  const View<float> basis;
  const View<float> given_targets;
  const View<float> observed;
  const View<float> spread;
  const View<bool> is_live;
  const View<float> out;
  const float rounding;
  const float half_weight;
  const float half_weight_noise;
  const Index rounds;
  const Index rows;
  const Index rank;
  const Index pair_count;
  Array<float> pairs;  // of the basis's columns, for a lower triangle: (pairs, rows)
  Array<float> targets;
  Array<float> seen;
  Array<float> telling;  // 0 where an entry says something of the scale, and infinity elsewhere
  Array<float> sizes;
  Array<float> entry_weights;
  Array<float> systems;
  Array<float> weights;

  static Lanes size_of(Lanes value) { return larger(value, -value); }

  // The lower median of the `sizes` that are finite, or 0. Such floats sort as their bits do.
  Lanes median(Index j) const {
    const auto count_below = [&](Bits limit) {
      Bits count = {};
      for (Index i = 0; i < rows; ++i) count -= Bits(load(&sizes[i * WIDTH + j])) < limit;
      return count;
    };
    const Bits count = count_below(Bits(filled<float>(INFINITY)));
    Bits found = {};
    for (int bit = 30; bit > 30 - MEDIAN_BITS; --bit) {
      const Bits tried = found | (1 << bit);
      found = 2 * count_below(tried) < count ? tried : found;
    }
    return Lanes(found);
  }

  Lanes weigh_entries(Index j, Lanes least) {
    Lanes scale = half_weight * median(j) + least;
    if (spread) scale = larger(scale, filled(half_weight_noise));
    const Lanes gain = 1 / scale;
    for (Index at = j; at < rows * WIDTH; at += WIDTH) {
      const Lanes ratio = smaller(gain * load(&entry_weights[at]), filled(NO_SAY));
      const Lanes weight = ratio < NO_SAY ? load(&seen[at]) / (1 + ratio * ratio) : Lanes{};
      store(&entry_weights[at], weight);
      store(&sizes[at], weight * load(&targets[at]));
    }
    return scale;
  }

  // By L D Lᵀ, from the right-hand side in `weights`.
  void solve(Index b, Index j, Lanes scale) {
    const auto entry = [&](Index p, Index q) {
      return &systems[(p * (p + 1) / 2 + q) * WIDTH + j];
    };
    const auto weight = [&](Index p) { return &weights[p * WIDTH + j]; };
    Lanes trace = {};
    for (Index p = 0; p < rank; ++p) trace += load(entry(p, p));
    const Lanes ridge = std::numeric_limits<float>::epsilon() * (trace > 0 ? trace : filled(1.f));
    for (Index p = 0; p < rank; ++p) {
      const Lanes prior = spread ? scale / (half_weight_noise * spread(b, p)) : Lanes{};
      Lanes pivot = load(entry(p, p)) + ridge + prior * prior;
      for (Index q = 0; q < p; ++q) {
        Lanes sum = load(entry(p, q));
        for (Index k = 0; k < q; ++k) sum -= load(entry(p, k)) * load(entry(q, k));
        store(entry(p, q), sum);
      }
      Lanes value = load(weight(p));
      for (Index q = 0; q < p; ++q) {
        const Lanes factor = load(entry(p, q)) * load(entry(q, q));
        pivot -= factor * load(entry(p, q));
        value -= factor * load(weight(q));
        store(entry(p, q), factor);
      }
      store(entry(p, p), 1 / larger(pivot, ridge));
      store(weight(p), value);
    }
    for (Index p = rank - 1; p >= 0; --p) {
      Lanes value = load(weight(p)) * load(entry(p, p));
      for (Index q = p + 1; q < rank; ++q) value -= load(entry(q, p)) * load(weight(q));
      store(weight(p), value);
    }
  }

  // From the fit, which `sizes` holds, to the residuals' sizes: all, and those that tell.
  void measure_residuals() {
    for (Index at = 0; at < rows * WIDTH; at += lanes) {
      const Lanes size = size_of(load(&targets[at]) - load(&sizes[at]));
      store(&entry_weights[at], size);
      store(&sizes[at], size + load(&telling[at]));
    }
  }

 public:
  static constexpr Index WIDTH = PAD;

  explicit Regression(const Call& call)
      : basis(call, 0),
        given_targets(call, 1),
        observed(call, 2),
        spread(call, 3),
        is_live(call, 4),
        out(call, 5),
        rounding(call.number("ROUNDING")),
        half_weight(call.number("HALF_WEIGHT")),
        half_weight_noise(call.number("HALF_WEIGHT_NOISE")),
        rounds(call.number("rounds")),
        rows(basis.size[1]),
        rank(basis.size[2]),
        pair_count(rank * (rank + 1) / 2),
        pairs(pair_count * rows),
        targets(rows * WIDTH),
        seen(rows * WIDTH),
        telling(rows * WIDTH),
        sizes(rows * WIDTH),
        entry_weights(rows * WIDTH),
        systems(pair_count * WIDTH),
        weights(rank * WIDTH) {}

  void take_basis(Index b) {
    for (Index p = 0, pair = 0; p < rank; ++p)
      for (Index q = 0; q <= p; ++q, ++pair)
        for (Index i = 0; i < rows; ++i) pairs[pair * rows + i] = basis(b, i, p) * basis(b, i, q);
  }

  void fit(Index b, Index first) {
    const Index taken = smaller(WIDTH, given_targets.size[2] - first);
    given_targets.read(b, targets.data(), WIDTH, first, taken);
    std::fill_n(seen.data(), rows * WIDTH, 1.f);
    if (observed) observed.read(b, seen.data(), WIDTH, first, taken);
    for (Index at = 0; at < rows * WIDTH; ++at) telling[at] = seen[at] > 0 ? 0 : INFINITY;
    std::fill_n(sizes.data(), rows * WIDTH, 0);
    measure_residuals();
    Lanes least[WIDTH / lanes];
    for (Index j = 0; j < WIDTH; j += lanes) {
      const Lanes usual = median(j);
      least[j / lanes] = rounding * (usual > 0 ? usual : filled(1.f));
    }
    for (Index i = 0; is_live && i < rows; ++i)
      if (!is_live(b, i))
        for (Array<float>* each : {&telling, &sizes})
          std::fill_n(&(*each)[i * WIDTH], WIDTH, INFINITY);

    const float* const columns = &basis(b);
    for (Index round = 0; round < rounds; ++round) {
      if (round > 0) {
        multiply(columns, basis.stride[1], basis.stride[2], weights.data(), WIDTH, sizes.data(),
                 WIDTH, rows, rank, WIDTH);
        measure_residuals();
      }
      Lanes scales[WIDTH / lanes];
      for (Index j = 0; j < WIDTH; j += lanes)
        scales[j / lanes] = weigh_entries(j, least[j / lanes]);
      multiply(pairs.data(), rows, 1, entry_weights.data(), WIDTH, systems.data(), WIDTH,
               pair_count, rows, WIDTH);
      multiply(columns, basis.stride[2], basis.stride[1], sizes.data(), WIDTH, weights.data(),
               WIDTH, rank, rows, WIDTH);
      for (Index j = 0; j < WIDTH; j += lanes) solve(b, j, scales[j / lanes]);
    }
    out.write(b, weights.data(), WIDTH, first, taken);
  }
};

inline void regress(const Call& call) {
  const View<float> targets(call, 1);
  const Index strips = parts_of(targets.size[2], Regression::WIDTH);
  in_parallel(call, targets.size[0] * strips, 1000 * targets.size[1], [&](Tasks& tasks) {
    Regression regression(call);
    for (Index task, held = -1; tasks.next(task);) {
      const Index b = task / strips;
      if (std::exchange(held, b) != b) regression.take_basis(b);
      regression.fit(b, task % strips * Regression::WIDTH);
    }
  });
}
