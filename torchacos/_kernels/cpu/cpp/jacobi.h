// Small eigenproblems side by side, one to a lane, by Jacobi's method from the last basis.
// No lane's numbers depend on another's: where a lane is not to turn, its rotation is the identity.

template <class T>
class Jacobi {
  using Lanes = Vector<T>;
  static constexpr Index lanes = Simd<T>::lanes;
  static constexpr int MOST_SWEEPS = 30;

  struct Rotation {
    Index p, q;
    Lanes sine, half_tangent;  // of the angle, and of half of it
  };

  const Index size;
  Array<Lanes> matrix;  // the upper triangle
  Array<Lanes> basis;   // as rows
  Array<Lanes> square, other_square, scales;
  Array<Rotation> rotations;

  // Rutishauser's form, in which small angles do not wear the lengths away.
  static void turn(Lanes& x, Lanes& y, Lanes sine, Lanes half_tangent) {
    const Lanes old_x = x, old_y = y;
    x = old_x - sine * (old_y + half_tangent * old_x);
    y = old_y + sine * (old_x - half_tangent * old_y);
  }

  void apply(const Rotation& rotation) {
    const Index n = size, p = rotation.p, q = rotation.q;
    const Lanes sine = rotation.sine, half_tangent = rotation.half_tangent;
    Lanes *const a = matrix.data(), *const v = basis.data();
    for (Index k = 0; k < p; ++k) turn(a[k * n + p], a[k * n + q], sine, half_tangent);
    for (Index k = p + 1; k < q; ++k) turn(a[p * n + k], a[k * n + q], sine, half_tangent);
    for (Index k = q + 1; k < n; ++k) turn(a[p * n + k], a[q * n + k], sine, half_tangent);
    for (Index k = 0; k < n; ++k) turn(v[p * n + k], v[q * n + k], sine, half_tangent);
  }

  // Every pair once, in the rounds of a tournament, so that a round's angles are found together.
  // Pairs whose squared coupling is under `negligible` are left.
  void sweep(Lanes negligible) {
    const Index players = size + size % 2, circle = players - 1;
    const Lanes zero = {}, one = zero + 1;
    for (Index round = 0; round < circle; ++round) {
      Index count = 0;
      for (Index table = 0; table < players / 2; ++table) {
        const Index ahead = round + table, behind = round - table;
        const Index first = table ? (ahead < circle ? ahead : ahead - circle) : circle;
        const Index second = behind < 0 ? behind + circle : behind;
        const Index p = smaller(first, second), q = larger(first, second);
        if (q == size) continue;
        Lanes &coupling = matrix[p * size + q], &upper = matrix[p * size + p],
              &lower = matrix[q * size + q];
        const Lanes relative = coupling * scales[p] * scales[q];
        const Lanes wanted = relative * relative > negligible ? one : zero;
        if (total<T>(wanted) == 0) continue;
        const Lanes ratio = (lower - upper) / (wanted > 0 ? 2 * coupling : one);
        const Lanes length = root<T>(ratio * ratio + 1);
        const Lanes tangent = wanted > 0 ? 1 / (ratio < 0 ? ratio - length : ratio + length) : zero;
        const Lanes secant = root<T>(tangent * tangent + 1);
        upper -= tangent * coupling;
        lower += tangent * coupling;
        coupling = wanted > 0 ? zero : coupling;
        rotations[count++] = {p, q, tangent / secant, tangent / (1 + secant)};
      }
      for (Index at = 0; at < count; ++at) apply(rotations[at]);
    }
  }

  // The sum of the squares off the diagonal, once the eigenvalues are clipped to 1.
  Lanes squared_coupling() {
    const Lanes one = Lanes{} + 1;
    for (Index p = 0; p < size; ++p) {
      const Lanes value = matrix[p * size + p];
      scales[p] = 1 / root<T>(value > 1 ? value : one);
    }
    Lanes sum = {};
    for (Index p = 0; p < size; ++p)
      for (Index q = p + 1; q < size; ++q) {
        const Lanes relative = matrix[p * size + q] * scales[p] * scales[q];
        sum += relative * relative;
      }
    return 2 * sum;
  }

  void copy_lane(const Lanes* from, Index lane, T* to) const {
    const T* values = reinterpret_cast<const T*>(from) + lane;
    for (Index at = 0; at < size * size; ++at) to[at] = values[at * lanes];
  }

 public:
  Lanes coupling = {};  // what `solve` left: the Frobenius norm off the clipped diagonal

  explicit Jacobi(Index count)
      : size(count),
        matrix(count * count),
        basis(count * count),
        square(count * count),
        other_square(count * count),
        scales(count),
        rotations(count) {}

  void restart() {
    for (Index at = 0; at < size * size; ++at) {
      matrix[at] = Lanes{};
      basis[at] = Lanes{} + T(at % (size + 1) == 0);
    }
  }

  // A lane's matrix in its present basis, from the lower triangle of rows that are `row` apart.
  void set(Index lane, const double* gram, Index row) {
    T* const values = reinterpret_cast<T*>(matrix.data()) + lane;
    for (Index q = 0; q < size; ++q)
      for (Index p = 0; p <= q; ++p) values[(p * size + q) * lanes] = gram[q * row + p];
  }

  // Sweeps each lane until its coupling is within its tolerance.
  void solve(Lanes tolerance) {
    const Lanes allowed = tolerance * tolerance, never = Lanes{} + T(INFINITY);
    Lanes squares = squared_coupling();
    for (int count = 0; count < MOST_SWEEPS; ++count) {
      if (total<T>(squares > allowed ? Lanes{} + 1 : Lanes{}) == 0) break;
      sweep(squares > allowed ? allowed / T(size * size) : never);
      squares = squared_coupling();
    }
    coupling = root<T>(squares);
  }

  // A Newton–Schulz step, which keeps the basis orthonormal through any number of solves.
  void orthonormalise() {
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j <= i; ++j) {
        Lanes overlap = Lanes{} - T(i == j);
        for (Index k = 0; k < size; ++k) overlap += basis[i * size + k] * basis[j * size + k];
        square[i * size + j] = square[j * size + i] = overlap / 2;
      }
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j < size; ++j) {
        Lanes excess = {};
        for (Index k = 0; k < size; ++k) excess += square[i * size + k] * basis[k * size + j];
        other_square[i * size + j] = basis[i * size + j] - excess;
      }
    std::copy_n(other_square.data(), size * size, basis.data());
  }

  // Forms C, for which C X is what clipping the singular values of X to 1 cuts off.
  void form_cuts() {
    for (Index k = 0; k < size; ++k)
      for (Index i = 0; i < size; ++i)
        other_square[k * size + i] = (1 - scales[k]) * basis[k * size + i];
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j <= i; ++j) {
        Lanes sum = {};
        for (Index k = 0; k < size; ++k) sum += other_square[k * size + i] * basis[k * size + j];
        square[i * size + j] = square[j * size + i] = sum;
      }
  }

  T value(Index lane, Index k) const { return matrix[k * size + k][lane]; }
  void copy_basis(Index lane, T* to) const { copy_lane(basis.data(), lane, to); }
  void copy_cut(Index lane, T* to) const { copy_lane(square.data(), lane, to); }
};
