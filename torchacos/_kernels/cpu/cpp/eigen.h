// Eigenvectors of a small symmetric matrix: Householder's reduction, then shifted QL.

class Eigen {
  static constexpr Index lanes = Simd<double>::lanes;
  Array<double> off;
  Array<double> reflected;
  Array<double> betas;
  Array<double> turns;
  Index span;  // the size, rounded up to whole vectors

  // out = Σᵢ weights[i]·rows[i], over the rows and columns from `first` on.
  void combine(const double* rows, const double* weights, Index first, double* out) {
    for (Index j = first / lanes * lanes; j < span; j += 2 * lanes) {
      Vector<double> left = {};
      Vector<double> right = {};
      for (Index i = first; i < size; ++i) {
        left += weights[i] * load(rows + i * row + j);
        right += weights[i] * load(rows + i * row + j + lanes);
      }
      store(out + j, left);
      store(out + j + lanes, right);
    }
  }

  double inner(const double* a, const double* b, Index first) {
    Vector<double> sum = {};
    for (Index j = first / lanes * lanes; j < span; j += lanes) sum += load(a + j) * load(b + j);
    return total<double>(sum);
  }

  // Leaves reflection k in row k of the matrix.
  void tridiagonalise() {
    double* a = matrix.data();
    double* w = reflected.data();
    for (Index k = 0; k < size; ++k) {
      double* v = a + k * row;
      values[k] = v[k];
      for (Index j = k / lanes * lanes; j <= k; ++j) v[j] = 0;
      const double squares = inner(v, v, k + 1);
      const double head = v[k + 1];
      off[k] = head;
      betas[k] = 0;
      if (k + 2 >= size || !(squares > 1e-200)) continue;
      off[k] = -std::copysign(std::sqrt(squares), head);
      v[k + 1] -= off[k];
      const double beta = betas[k] = 1 / (squares - head * off[k]);
      const Index start = (k + 1) / lanes * lanes;
      combine(a, v, k + 1, w);
      const double shift = 0.5 * beta * inner(w, v, k + 1);
      for (Index j = start; j < span; j += lanes)
        store(w + j, beta * (load(w + j) - shift * load(v + j)));
      for (Index i = k + 1; i < size; ++i) {
        const double vi = v[i];
        const double wi = w[i];
        for (Index j = start; j < span; j += lanes)
          store(a + i * row + j, load(a + i * row + j) - vi * load(w + j) - wi * load(v + j));
      }
    }
  }

  // The product of the reflections, with the basis vectors as rows.
  void accumulate() {
    double* q = vectors.data();
    double* w = reflected.data();
    std::memset(q, 0, sizeof(double) * size * row);
    for (Index i = 0; i < size; ++i) q[i * row + i] = 1;
    for (Index k = size - 3; k >= 0; --k) {
      if (betas[k] == 0) continue;
      const double* v = matrix.data() + k * row;
      combine(q, v, k + 1, w);
      for (Index i = k + 1; i < size; ++i) {
        const double factor = betas[k] * v[i];
        for (Index j = (k + 1) / lanes * lanes; j < span; j += lanes)
          store(q + i * row + j, load(q + i * row + j) - factor * load(w + j));
      }
    }
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < i; ++j) std::swap(q[i * row + j], q[j * row + i]);
  }

  // Sturm's test: whether the tridiagonal from `first` on has no eigenvalue above `floor`.
  bool all_below(Index first, double floor) {
    double pivot = floor - values[first];
    for (Index i = first + 1; i < size && pivot > 0; ++i)
      pivot = floor - values[i] - off[i - 1] * off[i - 1] / pivot;
    return pivot > 0;
  }

  // Turn neighbouring rows of the vectors, from `last` up, for WIDE vectors of each at a time.
  template <int WIDE>
  Index rotate(Index j, Index first, Index last, const double* cosines, const double* sines) {
    for (; j + WIDE * lanes <= span; j += WIDE * lanes) {
      Vector<double> lower[WIDE];
      double* at = vectors.data() + last * row + j;
      for (int k = 0; k < WIDE; ++k) lower[k] = load(at + k * lanes);
      for (Index i = last - 1; i >= first; --i, at -= row) {
        const double cosine = cosines[i];
        const double sine = sines[i];
        for (int k = 0; k < WIDE; ++k) {
          const Vector<double> upper = load(at - row + k * lanes);
          store(at + k * lanes, sine * upper + cosine * lower[k]);
          lower[k] = cosine * upper - sine * lower[k];
        }
      }
      for (int k = 0; k < WIDE; ++k) store(at + k * lanes, lower[k]);
    }
    return j;
  }

  // One shifted QL step. Each rotation would wait for the last one's root and division, so the
  // recurrence runs unnormalised, and those are all taken afterwards, in vectors.
  void sweep(Index first, Index last) {
    double* __restrict d = values.data();
    double* __restrict e = off.data();
    double* __restrict cosines = turns.data();
    double* __restrict sines = cosines + row;
    double* __restrict pivots = sines + row;
    double* __restrict norms = pivots + row;
    const double half = (d[first + 1] - d[first]) / 2;
    const double square = e[first] * e[first];
    const double shift =
        d[first] - square / (half + std::copysign(std::sqrt(half * half + square), half));
    double minor = d[last] - shift;
    double before = 1;
    double norm = 1;
    cosines[last] = 1;
    sines[last] = 0;
    pivots[last] = minor;
    for (Index i = last - 1; i >= first; --i) {
      const double coupling = e[i] * e[i];
      const double next = minor * (d[i] - shift) - coupling * before;
      cosines[i] = before = minor;
      sines[i] = norm;
      pivots[i] = minor = next;
      norms[i] = norm = before * before + coupling * norm;
      if (norm < 1e-100 || norm > 1e100) {
        const double factor = 1 / std::sqrt(norm);
        minor *= factor;
        before *= factor;
        norm = 1;
      }
    }
    for (Index i = first; i < last; ++i) {
      const double inverse = 1 / std::sqrt(norms[i]);
      cosines[i] *= inverse;
      pivots[i] *= inverse;
      sines[i] = e[i] * std::sqrt(sines[i]) * inverse;
    }
    for (Index i = last - 1; i >= first; --i) {
      const double cosine = cosines[i];
      const double sine = sines[i];
      const double older = cosines[i + 1];
      const double pivot = pivots[i + 1];
      d[i + 1] = shift + older * pivot + sine * (cosine * older * e[i] + sine * (d[i] - shift));
      e[i + 1] = sines[i + 1] * (cosine * pivot + sine * e[i]);
    }
    d[first] = shift + cosines[first] * pivots[first];
    e[first] = sines[first] * pivots[first];
    Index j = rotate<5>(0, first, last, cosines, sines);
    j = rotate<2>(j, first, last, cosines, sines);
    rotate<1>(j, first, last, cosines, sines);
  }

 public:
  const Index size;
  const Index row;
  Array<double> matrix;  // the input, which is destroyed
  Array<double> values;
  Array<double> vectors;  // as rows

  explicit Eigen(Index count)
      : off(count + 1),
        reflected(count + 2 * PAD),
        betas(count),
        turns(4 * (count + 2 * PAD)),
        span(parts_of(count, lanes) * lanes),
        size(count),
        row((count + 2 * lanes - 1) / (2 * lanes) * 2 * lanes + larger<Index>(lanes, 4)),
        matrix(count * row),
        values(count),
        vectors(count * row) {}

  // Finds eigenpairs, in no order, until all that remain are under `floor`. Returns how many.
  // Couplings under `negligible`, or under rounding, count as zero.
  Index solve(double floor = -HUGE_VAL, double negligible = 0) {
    constexpr int MOST_SWEEPS = 60;
    tridiagonalise();
    accumulate();
    double norm = 0;
    for (Index i = 0; i < size; ++i) norm = larger(norm, std::abs(values[i]) + std::abs(off[i]));
    negligible = larger(negligible, 1e-17 * norm);
    for (Index first = 0; first < size; ++first) {
      if (values[first] < floor && all_below(first, floor)) return first;
      for (int count = 0; count < MOST_SWEEPS; ++count) {
        Index last = first;
        while (last + 1 < size && std::abs(off[last]) > negligible) ++last;
        if (last == first) break;
        sweep(first, last);
      }
    }
    return size;
  }
};

// Eigenvalues (ascending) and eigenvectors (columns) of the Gram matrices X Xᵀ.
template <class T>
void eigh(const Call& call) {
  const View<T> input(call, 0);
  const View<double> values(call, 1);
  const View<double> vectors(call, 2);
  const Index size = input.size[1];
  const Index width = padded(input.size[2]);
  in_parallel(call, input.size[0], size * size * (size + width), [&](Tasks& tasks) {
    Eigen eigen(size);
    RowProducts products(size);
    Array<T> copy(size * width);
    Array<Index> order(size);
    for (Index b; tasks.next(b);) {
      double* matrix = eigen.matrix.data();
      input.read(b, copy.data(), width);
      products(copy.data(), copy.data(), width, matrix, eigen.row);
      double peak = 0;
      double zero_or_nan = 0;
      for (Index at = 0; at < size * eigen.row; ++at) {
        peak = larger(peak, std::abs(matrix[at]));
        zero_or_nan += 0 * matrix[at];
      }
      const double scale = peak > 1e-300 ? peak : 1;
      const double inverse = 1 / scale;
      for (Index at = 0; at < size * eigen.row; ++at)
        matrix[at] = zero_or_nan == 0 ? matrix[at] * inverse : 0;
      eigen.solve();
      for (Index i = 0; i < size; ++i) order[i] = i;
      const double* eigenvalues = eigen.values.data();
      std::sort(order.data(), order.data() + size,
                [eigenvalues](Index x, Index y) { return eigenvalues[x] < eigenvalues[y]; });
      for (Index i = 0; i < size; ++i) {
        values(b, i) = eigenvalues[order[i]] * scale + zero_or_nan;
        for (Index j = 0; j < size; ++j) vectors(b, j, i) = eigen.vectors[order[i] * eigen.row + j];
      }
    }
  });
}
