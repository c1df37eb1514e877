// Small eigenproblems side by side, one to a lane, by Jacobi's method from the last basis.
// No lane's numbers depend on another's: where a lane is not to turn, its rotation is the identity.

constexpr Index MOST_JACOBI_ROWS = 32;  // past which one QL costs less than the sweeps

template <class T>
class Jacobi {
  using Lanes = Vector<T>;
  static constexpr Index lanes = Simd<T>::lanes;
  static constexpr int MOST_SWEEPS = 30;

  struct Rotation {
    Index p;
    Index q;
    unsigned turning;  // a bit for each lane
    Lanes sine;
    Lanes half_tangent;  // of half the angle
  };

  const Index size;
  const bool needs_every_vector;
  Array<Lanes> matrix;        // the upper triangle
  Array<Lanes> scales;        // the factors that clip the singular values to 1
  Array<Lanes> margins;       // how far each eigenvalue is under 1, over the size
  Array<Lanes*> entries;      // of the whole matrix, each pointing into that triangle
  Array<Rotation> rotations;  // of a sweep
  Array<const Rotation*> of_one_lane;
  // Each lane's eigenvectors by themselves, as rows of `row`.
  Array<T> bases;
  // For `orthonormalise`.
  Array<T> overlaps;
  Array<T> old_basis;

  // Three shears, in which small angles do not wear the lengths away.
  static void turn(Lanes& x, Lanes& y, Lanes sine, Lanes half_tangent) {
    const Lanes sheared = x - half_tangent * y;
    const Lanes new_y = y + sine * sheared;
    x = sheared - half_tangent * new_y;
    y = new_y;
  }

  // To the matrix. The loop's length is always the same, so that a CPU foresees its end; what it
  // makes of the pair's own three entries is then replaced.
  void apply(const Rotation& rotation) {
    const Index n = size;
    const Lanes sine = rotation.sine;
    const Lanes half_tangent = rotation.half_tangent;
    Lanes* const* const first = &entries[rotation.p * n];
    Lanes* const* const second = &entries[rotation.q * n];
    const Lanes upper = *first[rotation.p];
    const Lanes coupling = *first[rotation.q];
    const Lanes lower = *second[rotation.q];
#pragma GCC unroll 4
    for (Index k = 0; k < n; ++k) turn(*first[k], *second[k], sine, half_tangent);
    *first[rotation.p] = upper;
    *first[rotation.q] = coupling;
    *second[rotation.q] = lower;
  }

  // A sweep's rotations, to the basis of one lane, whose rows have so many vectors.
  template <int VECTORS = MOST_JACOBI_ROWS / lanes>
  void turn_basis(int lane, Index count) {
    if constexpr (VECTORS > 1)
      if (row < VECTORS * lanes) return turn_basis<VECTORS - 1>(lane, count);
    const Rotation** const own = of_one_lane.data();
    const Rotation* const all = rotations.data();
    Index taken = 0;
    for (Index at = 0; at < count; ++at) {
      own[taken] = all + at;
      taken += all[at].turning >> lane & 1;
    }
    Lanes* const basis = reinterpret_cast<Lanes*>(&bases[lane * size * row]);
    for (Index at = 0; at < taken; ++at) {
      const Rotation& rotation = *own[at];
      const Lanes sine = filled<T>(rotation.sine[lane]);
      const Lanes half_tangent = filled<T>(rotation.half_tangent[lane]);
      Lanes* const first = basis + rotation.p * VECTORS;
      Lanes* const second = basis + rotation.q * VECTORS;
      for (int k = 0; k < VECTORS; ++k) turn(first[k], second[k], sine, half_tangent);
    }
  }

  // The square of an entry off the diagonal, once the eigenvalues are clipped to 1. Within the
  // margins of two that are under 1 it is harmless: all such entries cannot lift one above 1.
  Lanes squared_coupling(Index p, Index q) const {
    const Lanes relative = matrix[p * size + q] * scales[p] * scales[q];
    return relative * relative < margins[p] * margins[q] ? Lanes{} : relative * relative;
  }

  // Every pair once, in the rounds of a tournament, so that a round's angles are found together.
  // Pairs whose squared coupling is under `negligible` are left.
  void sweep(Lanes negligible) {
    const Index players = size + size % 2;
    const Index circle = players - 1;
    const Lanes zero = {};
    Index count = 0;
    unsigned turned = 0;
    for (Index round = 0; round < circle; ++round) {
      const Index first = count;
      for (Index table = 0; table < players / 2; ++table) {
        const Index ahead = round + table < circle ? round + table : round + table - circle;
        const Index behind = round < table ? round - table + circle : round - table;
        const Index opponent = table == 0 ? circle : ahead;
        const Index p = smaller(opponent, behind);
        const Index q = larger(opponent, behind);
        if (q == size) continue;  // who sits this round out
        Lanes& coupling = matrix[p * size + q];
        Lanes& upper = matrix[p * size + p];
        Lanes& lower = matrix[q * size + q];
        const auto is_wanted = squared_coupling(p, q) > negligible;
        const unsigned turning = lane_bits(is_wanted);
        if (!turning) continue;
        turned |= turning;
        const Lanes ratio = (lower - upper) / (is_wanted ? 2 * coupling : filled<T>(1));
        const Lanes length = root<T>(ratio * ratio + 1);
        const Lanes tangent = is_wanted ? 1 / (ratio < 0 ? ratio - length : ratio + length) : zero;
        const Lanes secant = root<T>(tangent * tangent + 1);
        upper -= tangent * coupling;
        lower += tangent * coupling;
        coupling = is_wanted ? zero : coupling;
        rotations[count++] = {p, q, turning, tangent / secant, tangent / (1 + secant)};
      }
      for (Index at = first; at < count; ++at) apply(rotations[at]);
    }
    for (int lane = 0; lane < lanes; ++lane)
      if (turned >> lane & 1) turn_basis(lane, count);
  }

  // Of the whole matrix.
  Lanes squared_coupling() {
    const T share = needs_every_vector ? 0 : T(1) / size;
    for (Index p = 0; p < size; ++p) {
      const Lanes value = matrix[p * size + p];
      scales[p] = 1 / root<T>(larger(value, filled<T>(1)));
      margins[p] = share * larger(1 - value, Lanes{});
    }
    Lanes sum = {};
    for (Index p = 0; p < size; ++p) {
      Lanes row_sum = {};
      for (Index q = p + 1; q < size; ++q) row_sum += squared_coupling(p, q);
      sum += row_sum;
    }
    return 2 * sum;
  }

 public:
  const Index row;
  Lanes coupling = {};  // what `solve` left: the Frobenius norm off the clipped diagonal

  // Without `whole`, only the eigenvectors whose values are above 1 are found.
  Jacobi(Index count, bool whole)
      : size(count),
        needs_every_vector(whole),
        matrix(count * count),
        scales(count),
        margins(count),
        entries(count * count),
        rotations(count * count / 2),
        of_one_lane(count * count / 2 + 1),
        bases(lanes * count * rounded_up(count, lanes)),
        overlaps(count * count),
        old_basis(count * rounded_up(count, lanes)),
        row(rounded_up(count, lanes)) {
    for (Index p = 0; p < size; ++p)
      for (Index q = 0; q < size; ++q)
        entries[p * size + q] = &matrix[smaller(p, q) * size + larger(p, q)];
  }

  void restart(Index lane) {
    T* const basis = &bases[lane * size * row];
    std::fill_n(basis, size * row, 0);
    for (Index k = 0; k < size; ++k) basis[k * row + k] = 1;
  }

  const T* basis_of(Index lane) const { return &bases[lane * size * row]; }
  T eigenvalue(Index lane, Index k) const { return matrix[k * size + k][lane]; }

  // A lane's next matrix, in its present basis, from a lower triangle in rows of `size`.
  void set(Index lane, const T* gram) {
    T* const entries = reinterpret_cast<T*>(matrix.data()) + lane;
    for (Index q = 0, n = size; q < n; ++q)
      for (Index p = 0; p <= q; ++p) entries[(p * n + q) * lanes] = gram[q * n + p];
  }

  // Sweeps each lane until its coupling is within its tolerance.
  void solve(Lanes tolerance) {
    const Lanes allowed = tolerance * tolerance;
    Lanes squares = squared_coupling();
    for (int count = 0; count < MOST_SWEEPS && lane_bits(squares > allowed); ++count) {
      sweep(squares > allowed ? allowed / T(size * size) : filled<T>(INFINITY));
      squares = squared_coupling();
    }
    coupling = root<T>(squares);
  }

  // A Newton–Schulz step, which keeps a basis orthonormal through any number of solves.
  void orthonormalise(Index lane) {
    T* const basis = &bases[lane * size * row];
    std::copy_n(basis, size * row, old_basis.data());
    std::fill_n(overlaps.data(), size * size, 0);
    add_row_products<T>({basis, row, size}, {basis, row, size}, row, overlaps.data(), size);
    for (Index k = 0; k < size; ++k) overlaps[k * size + k] -= 1;
    for (Index at = 0; at < size * size; ++at) overlaps[at] /= -2;
    multiply(overlaps.data(), size, 1, old_basis.data(), row, basis, row, size, size, row);
    for (Index at = 0; at < size * row; ++at) basis[at] += old_basis[at];
  }
};
