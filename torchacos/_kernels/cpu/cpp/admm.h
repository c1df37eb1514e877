// The ADMM of `_solvers/admm.py` for one sample at a time, with lanes across its columns.

template <class T>
class Admm {
  const double absent_low_rank;
  Array<double> weighted;
  Array<double> combined;
  Array<T> factors;
  Array<T> sums;

 public:
  static constexpr double EXACT = std::numeric_limits<T>::epsilon() / 4;
  const Index rows;
  const Index columns;
  const Index width;
  const Index entries;
  const bool by_entry;
  const bool masked;
  Array<T> data;        // Y/τ
  Array<T> observed;    // Ω
  Array<T> low_rank;    // L/τ
  Array<T> multiplier;  // Z
  Array<T> mixed;       // X
  Array<T> rest;        // R
  Array<T> clipping;    // T
  Eigen eigen;
  RowProducts products;
  double tau = 1;
  double objective = 0;
  double squares = HUGE_VAL;  // ‖Y/τ‖²

  Admm(const Call& call, Index m, Index n, bool entrywise, bool has_mask)
      : absent_low_rank(call.number("ABSENT_LOW_RANK")),
        weighted(m * m),
        combined(m * (m + PAD)),
        factors(padded(n)),
        sums(4 * padded(n)),
        rows(m),
        columns(n),
        width(padded(n)),
        entries(m * width),
        by_entry(entrywise),
        masked(has_mask),
        data(entries),
        observed(has_mask ? entries : 0),
        low_rank(entries),
        multiplier(entries),
        mixed(entries),
        rest(entries),
        clipping(m * m),
        eigen(m),
        products(m) {}

  void start(double threshold) {
    const double norm = std::sqrt(dot(data.data(), data.data(), entries));
    tau = threshold * (norm > 0 ? norm : 1);
    squares = 1 / (threshold * threshold);
    const T factor = 1 / tau;
    for (Index at = 0; at < entries; ++at) data[at] *= factor;
    restart();
  }

  void restart() {
    for (Index at = 0; at < entries; ++at) {
      low_rank[at] = by_entry ? 0 : data[at];
      multiplier[at] = 0;
    }
  }

  void lower_threshold(T factor) {
    if (factor == 1) return;
    T* __restrict y = data.data();
    T* __restrict l = low_rank.data();
    for (Index at = 0; at < entries; ++at) {
      y[at] *= factor;
      l[at] *= factor;
    }
    tau /= factor;
    squares *= factor * factor;
  }

  // R, each column's factor, and X.
  void mix(T lam, T relaxation) {
    const T* __restrict y = data.data();
    const T* __restrict l = low_rank.data();
    const T* __restrict z = multiplier.data();
    T* __restrict r = rest.data();
    T* __restrict x = mixed.data();
    T* __restrict f = factors.data();
    if (by_entry) {
      for (Index at = 0; at < entries; ++at) r[at] = y[at] - l[at] + z[at];
      hide(r);
      for (Index at = 0; at < entries; ++at)
        x[at] = l[at] + z[at] + relaxation * (smaller(larger(r[at], -lam), lam) - z[at]);
      return;
    }
    for (Index j = 0; j < width; j += Simd<T>::lanes) {
      Vector<T> sum = {};
      for (Index at = j; at < entries; at += width) {
        const Vector<T> kept = load(l + at);
        const Vector<T> dual = load(z + at);
        Vector<T> value = load(y + at) - kept + dual;
        if (masked) value *= load(&observed[at]);
        store(r + at, value);
        store(x + at, kept + (1 - relaxation) * dual);
        sum += value * value;
      }
      store(f + j, sum);
    }
    for (Index j = 0; j < width; ++j) f[j] = lam / larger(std::sqrt(f[j]), lam);
    for (Index i = 0; i < entries; i += width)
      for (Index j = 0; j < width; ++j) x[i + j] += relaxation * f[j] * r[i + j];
  }

  // T, for which T X is X with its singular values clipped to 1, from `count` eigenpairs.
  void form_clipping(Index count) {
    Index above = 0;
    double* kept = eigen.matrix.data();
    for (Index k = 0; k < count; ++k) {
      if (!(eigen.values[k] > 1)) continue;
      const double cut = 1 / std::sqrt(eigen.values[k]) - 1;
      const double* vector = &eigen.vectors[k * eigen.row];
      for (Index j = 0; j < rows; ++j) weighted[above * rows + j] = cut * vector[j];
      std::memcpy(kept + above++ * eigen.row, vector, sizeof(double) * eigen.row);
    }
    multiply(weighted.data(), 1, rows, kept, eigen.row, combined.data(), rows + PAD, rows, above,
             rows);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < rows; ++j)
        clipping[i * rows + j] = combined[i * (rows + PAD) + j] + (i == j);
  }

  // With `whole` every eigenpair is found, as the backward pass needs. The Gram matrix may be
  // wrong by `negligible`, which float32 products are if it is small enough.
  void iterate(T lam, T relaxation, bool whole = false, double negligible = EXACT) {
    stop_if_interrupted();
    mix(lam, relaxation);
    form_gram(negligible);
    form_clipping(eigen.solve(whole ? -HUGE_VAL : 1, negligible));
    split(clipping.data());
  }

  void form_gram(double negligible) {
    const bool rough = std::numeric_limits<float>::epsilon() * squares < negligible;
    products(mixed.data(), mixed.data(), width, eigen.matrix.data(), eigen.row, rough);
  }

  // From X to Z and L.
  void split(const T* by) {
    multiply(by, rows, 1, mixed.data(), width, multiplier.data(), width, rows, rows, width);
    const T* __restrict x = mixed.data();
    const T* __restrict z = multiplier.data();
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

  // As `duality_gap` of the two penalties. It overwrites R and X.
  Gap certify(T lam) {
    const T* __restrict y = data.data();
    const T* __restrict l = low_rank.data();
    const T* z = multiplier.data();
    T* __restrict residual = rest.data();
    for (Index at = 0; at < entries; ++at) residual[at] = y[at] - l[at];
    hide(residual);
    const double nuclear = dot(z, l, entries);
    const T* dual = masked || by_entry ? feasible_dual(lam) : z;
    double sparse = 0;
    double bound = 0;
    double closable = 0;
    if (by_entry) {
      T* __restrict sizes = sums.data();
      T* __restrict shares = sizes + width;
      T undone = growth;
      std::fill_n(factors.data(), width, T(1));
      for (Index i = 0; i < entries; i += width) {
        for (Index j = 0; j < width; ++j) {
          sizes[j] = lam * std::abs(residual[i + j]);
          shares[j] = (sizes[j] - undone * dual[i + j] * residual[i + j]) / (sizes[j] + lam * lam);
        }
        sparse += dot(sizes, factors.data(), width);
        closable += lam * lam * dot(shares, factors.data(), width);
      }
      bound = dot(dual, y, entries);
    } else {
      T* lengths = sums.data();
      T* along = lengths + width;
      T* aligned = along + width;
      T* shares = aligned + width;
      clip_factors(dual, lam, factors.data());
      column_dots(residual, residual, rows, width, lengths);
      column_dots(dual, residual, rows, width, along);
      column_dots(dual, l, rows, width, aligned);
      for (Index j = 0; j < width; ++j) {
        lengths[j] = lam * std::sqrt(lengths[j]);
        shares[j] = (lengths[j] - factors[j] * along[j]) / (lengths[j] + lam * lam);
      }
      for (Index j = 0; j < columns; ++j) {
        sparse += lengths[j];
        closable += shares[j];
        bound += factors[j] * (double(along[j]) + aligned[j]);
      }
      closable *= lam * lam;
    }
    const double gap = nuclear + sparse - bound;
    return {nuclear + sparse, gap, closable};
  }

  // Leaves L in the data's units.
  void finish() {
    T* result = low_rank.data();
    const T factor = dot(result, result, entries) <= absent_low_rank ? 0 : tau;
    for (Index at = 0; at < entries; ++at) result[at] *= factor;
    if (!std::isfinite(objective))  // NaN must not reach the next sample through the padding
      std::memset(data.data(), 0, sizeof(T) * entries);
  }

 private:
  double growth = 1;

  // Z masked and clipped by entry, and shrunk by a bound on what that adds to its spectral norm.
  const T* feasible_dual(T lam) {
    const T* z = multiplier.data();
    const T limit = by_entry ? lam : std::numeric_limits<T>::max();
    T* __restrict part = mixed.data();
    for (Index at = 0; at < entries; ++at) part[at] = smaller(larger(z[at], -limit), limit);
    hide(part);
    for (Index at = 0; at < entries; ++at) part[at] = z[at] - part[at];
    products(part, part, width, eigen.matrix.data(), eigen.row, true);  // it is only a bound
    double squares = 0;
    for (Index at = 0; at < rows * eigen.row; ++at) squares += eigen.matrix[at] * eigen.matrix[at];
    growth = 1 + std::sqrt(std::sqrt(squares));
    const T factor = 1 / growth;
    for (Index at = 0; at < entries; ++at) part[at] = (z[at] - part[at]) * factor;
    return part;
  }
};
