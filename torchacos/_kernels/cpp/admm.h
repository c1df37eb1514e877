// The ADMM of `_solvers/admm.py` for one sample at a time, with lanes across its columns.

template <class T>
class Admm {
  Array<double> weighted, combined;
  Array<T> factors, sums;

 public:
  const Index rows, columns, width, entries;
  const bool by_entry, masked;
  Array<T> data, observed, low_rank, multiplier, mixed, rest, clipping;  // Y, Ω, L, Z, X, R and T
  Eigen eigen;
  RowProducts products;
  double unit = 1;

  Admm(Index m, Index n, bool entrywise, bool has_mask)
      : weighted(m * m), combined(m * (m + PAD)), factors(padded(n)), sums(4 * padded(n)),
        rows(m), columns(n), width(padded(n)), entries(m * width), by_entry(entrywise),
        masked(has_mask), data(entries), observed(has_mask ? entries : 0), low_rank(entries),
        multiplier(entries), mixed(entries), rest(entries), clipping(m * m), eigen(m), products(m) {}

  void start(double threshold) {
    const double norm = std::sqrt(dot(data.data(), data.data(), entries));
    unit = threshold * (norm > 0 ? norm : 1);
    const T factor = 1 / unit;
    for (Index at = 0; at < entries; ++at) data[at] *= factor;
    restart();
  }

  void restart() {
    for (Index at = 0; at < entries; ++at) low_rank[at] = by_entry ? 0 : data[at], multiplier[at] = 0;
  }

  void lower_threshold(T factor) {
    if (factor == 1) return;
    T *__restrict y = data.data(), *__restrict l = low_rank.data();
    for (Index at = 0; at < entries; ++at) y[at] *= factor, l[at] *= factor;
    unit /= factor;
  }

  // R, each column's factor, and X.
  void mix(T lam, T relaxation) {
    const T *__restrict y = data.data(), *__restrict l = low_rank.data(), *__restrict z = multiplier.data();
    T *__restrict r = rest.data(), *__restrict x = mixed.data(), *__restrict f = factors.data();
    for (Index at = 0; at < entries; ++at) r[at] = y[at] - l[at] + z[at];
    hide(r);
    if (by_entry) {
      for (Index at = 0; at < entries; ++at)
        x[at] = l[at] + z[at] + relaxation * (smaller(larger(r[at], -lam), lam) - z[at]);
      return;
    }
    clip_factors(r, lam, f);
    for (Index i = 0; i < entries; i += width)
      for (Index j = 0; j < width; ++j)
        x[i + j] = l[i + j] + z[i + j] + relaxation * (r[i + j] * f[j] - z[i + j]);
  }

  // T, for which T X is X with its singular values clipped to 1, from `count` eigenpairs.
  void form_clipping(Index count) {
    Index above = 0;
    double* kept = eigen.matrix.data();
    for (Index k = 0; k < count; ++k) {
      if (!(eigen.values[k] > 1)) continue;
      const double cut = 1 / std::sqrt(eigen.values[k]) - 1, *vector = &eigen.vectors[k * eigen.row];
      for (Index j = 0; j < rows; ++j) weighted[above * rows + j] = cut * vector[j];
      std::memcpy(kept + above++ * eigen.row, vector, sizeof(double) * eigen.row);
    }
    multiply(weighted.data(), 1, rows, kept, eigen.row, combined.data(), rows + PAD, rows, above, rows);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < rows; ++j) clipping[i * rows + j] = combined[i * (rows + PAD) + j] + (i == j);
  }

  // With `whole` every eigenpair is found, as the backward pass needs.
  void layer(T lam, T relaxation, bool whole = false) {
    mix(lam, relaxation);
    products(mixed.data(), mixed.data(), width, eigen.matrix.data(), eigen.row);
    form_clipping(eigen.solve(whole ? -HUGE_VAL : 1, std::numeric_limits<T>::epsilon() / 4));
    multiply(clipping.data(), rows, 1, mixed.data(), width, multiplier.data(), width, rows, rows, width);
    const T *__restrict x = mixed.data(), *__restrict z = multiplier.data();
    T* __restrict l = low_rank.data();
    for (Index at = 0; at < entries; ++at) l[at] = x[at] - z[at];
  }

  void hide(T* __restrict values) {
    if (masked)
      for (Index at = 0; at < entries; ++at) values[at] *= observed[at];
  }

  void clip_factors(const T* matrix, T lam, T* __restrict out) {
    column_dots(matrix, matrix, rows, width, out);
    for (Index j = 0; j < width; ++j) out[j] = lam / larger(std::sqrt(out[j]), lam);
  }

  struct Gap {
    double objective, gap, closable;
  };

  // As `duality_gap` of the two penalties. It overwrites R and X.
  Gap certify(T lam) {
    const T *__restrict y = data.data(), *__restrict l = low_rank.data(), *z = multiplier.data();
    T* __restrict residual = rest.data();
    for (Index at = 0; at < entries; ++at) residual[at] = y[at] - l[at];
    hide(residual);
    const double nuclear = dot(z, l, entries);
    const T* dual = masked || by_entry ? feasible_dual(lam) : z;
    double sparse = 0, bound = 0, closable = 0;
    if (by_entry) {
      T *__restrict sizes = sums.data(), *__restrict shares = sizes + width, undone = growth;
      std::fill_n(factors.data(), width, T(1));
      for (Index i = 0; i < entries; i += width) {
        for (Index j = 0; j < width; ++j) {
          sizes[j] = lam * std::abs(residual[i + j]);
          shares[j] = (sizes[j] - undone * dual[i + j] * residual[i + j]) / (sizes[j] + lam * lam);
        }
        sparse += dot(sizes, factors.data(), width), closable += lam * lam * dot(shares, factors.data(), width);
      }
      bound = dot(dual, y, entries);
    } else {
      T *lengths = sums.data(), *along = lengths + width, *aligned = along + width, *shares = aligned + width;
      clip_factors(dual, lam, factors.data());
      column_dots(residual, residual, rows, width, lengths);
      column_dots(dual, residual, rows, width, along);
      column_dots(dual, l, rows, width, aligned);
      for (Index j = 0; j < width; ++j) {
        lengths[j] = lam * std::sqrt(lengths[j]);
        shares[j] = (lengths[j] - factors[j] * along[j]) / (lengths[j] + lam * lam);
      }
      for (Index j = 0; j < columns; ++j)
        sparse += lengths[j], closable += shares[j], bound += factors[j] * (double(along[j]) + aligned[j]);
      closable *= lam * lam;
    }
    const double gap = nuclear + sparse - bound;
    return {nuclear + sparse, gap, closable / gap};
  }

 private:
  double growth = 1;

  // Z masked and clipped by entry, and shrunk by a bound on what that adds to its spectral norm.
  const T* feasible_dual(T lam) {
    const T *z = multiplier.data(), limit = by_entry ? lam : std::numeric_limits<T>::max();
    T* __restrict part = mixed.data();
    for (Index at = 0; at < entries; ++at) part[at] = smaller(larger(z[at], -limit), limit);
    hide(part);
    for (Index at = 0; at < entries; ++at) part[at] = z[at] - part[at];
    products(part, part, width, eigen.matrix.data(), eigen.row);
    double squares = 0;
    for (Index at = 0; at < rows * eigen.row; ++at) squares += eigen.matrix[at] * eigen.matrix[at];
    growth = 1 + std::sqrt(std::sqrt(squares));
    const T factor = 1 / growth;
    for (Index at = 0; at < entries; ++at) part[at] = (z[at] - part[at]) * factor;
    return part;
  }
};

// The whole solve. The schedule's rows are (τ/‖Y‖, factor on λ, α); without one it runs to tolerance.
template <class T>
void pursue(const Call& call) {
  const View<T> data(call, 0), observed(call, 1), lams(call, 2), schedule(call, 3);
  const View<T> low_rank(call, 4), objective(call, 5);
  const View<bool> converged(call, 6);
  const double* numbers = call.numbers;
  const bool by_entry = numbers[0] != 0;
  const double tolerance = numbers[1], first_threshold = numbers[3], relaxation = numbers[4];
  const double jump = numbers[5], fade = numbers[6], low = numbers[7], high = numbers[8];
  const Index limit = numbers[2], rows = data.size[1], columns = data.size[2];
  in_parallel(call, data.size[0], 10 * rows * rows * columns, [&](Tasks& tasks) {
    Admm<T> admm(rows, columns, by_entry, bool(observed));
    for (Index b; tasks.next(b);) {
      data.read(b, admm.data.data(), admm.width);
      if (observed) observed.read(b, admm.observed.data(), admm.width);
      const T lam = lams(b);
      typename Admm<T>::Gap found{};
      auto done = [&] { return found.gap <= found.objective * (tolerance / (1 + tolerance)); };
      admm.start(schedule ? schedule(0, 0) : first_threshold);
      if (schedule) {
        for (Index k = 0; k < schedule.size[0]; ++k) {
          if (k) admm.lower_threshold(schedule(k - 1, 0) / schedule(k, 0));
          admm.layer(lam * schedule(k, 1), schedule(k, 2));
        }
        found = admm.certify(lam);
      } else {
        for (Index count = 1; count <= limit; ++count) {
          admm.layer(lam, relaxation);
          if (count % 2 && count < limit) continue;
          found = admm.certify(lam);
          if (done() || count == limit) break;
          const double factor = std::pow(jump, 1 / (1 + count / fade));
          admm.lower_threshold(found.closable > high ? factor : found.closable < low ? 1 / factor : 1);
        }
      }
      T* result = admm.low_rank.data();
      const T unit = dot(result, result, admm.entries) <= 1e-10 ? 0 : admm.unit;
      for (Index at = 0; at < admm.entries; ++at) result[at] *= unit;
      low_rank.write(b, result, admm.width);
      objective(b) = found.objective * admm.unit;
      converged(b) = done();
      if (!std::isfinite(found.objective))  // NaN must not reach the next sample through the padding
        std::memset(admm.data.data(), 0, sizeof(T) * admm.entries);
    }
  });
}
