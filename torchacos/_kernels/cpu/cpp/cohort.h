// Outlier Pursuit on several small samples in step, so that their eigenproblems share the lanes.
// It is the ADMM of `_solvers/admm.py`, by column and with no mask. A member keeps Y and X alone.
// X's Gram matrix is formed in the last eigenbasis, where its rows are graded, so that float32
// keeps the digits of the small eigenvalues.

template <class T>
class Cohort {
  static constexpr Index lanes = Simd<T>::lanes;
  static constexpr Index MOST_ROWS = 32;          // past which one QL costs less than the sweeps
  static constexpr Index CACHE_BYTES = 700'000;   // for the members' Y and X
  static constexpr Index ORTHONORMAL_PERIOD = 4;  // iterations
  static constexpr double COLD_ERROR = 1e-4;      // of an eigenvalue, for a second first pass
  static constexpr double ABSENT = 1e-10;         // ‖L/τ‖², under which L is rounding

  struct Member {
    T scale;  // of the stored Y, by which it is Y/τ
    double unit, objective;
    bool is_cold, is_running, is_converged;
  };

  Array<T> data, mixed, turned, small;
  Array<double> gram;
  Array<Member> members;
  Jacobi<T> jacobi;
  Vector<T> tolerances = {};
  Index iterations = 0;

  void form_gram(Index member) {
    const Index row = rows + 3;
    jacobi.copy_basis(member, small.data());
    multiply(small.data(), rows, 1, &mixed[member * entries], width, turned.data(), width, rows,
             rows, width);
    std::fill_n(gram.data(), row * row, 0);
    constexpr Index BLOCK = 1024;  // columns, whose sum float32 holds well
    for (Index first = 0; first < width; first += BLOCK)
      add_row_products(&turned[first], &turned[first], width, rows, smaller(BLOCK, width - first),
                       gram.data(), row, true);
    jacobi.set(member, gram.data(), row);
  }

  // As `duality_gap` by column, after `split`. Whatever the eigensolver left, ⟨Z, L⟩ is at least
  // ‖L‖*, and ‖Z‖² is at most 1 plus the coupling. So the gap is a true bound.
  Gap certify(Index member, T lam) {
    const T *y = &data[member * entries], *x = &mixed[member * entries], *l = low_rank.data();
    const T scale = members[member].scale;
    Gap sums{};
    for (Index j = 0; j < width; j += lanes) {
      Vector<T> nuclear = {}, dual_squares = {}, residual_squares = {}, along = {};
      for (Index at = j; at < entries; at += width) {
        const Vector<T> kept = load(l + at), dual = load(x + at) - kept;
        const Vector<T> residual = scale * load(y + at) - kept;
        nuclear += dual * kept;
        dual_squares += dual * dual;
        residual_squares += residual * residual;
        along += dual * residual;
      }
      const Vector<T> factors = shortening(dual_squares, lam);
      const Vector<T> sparse = lam * root<T>(residual_squares), slack = sparse - factors * along;
      sums.objective += total<T>(nuclear + sparse);
      sums.gap += total<T>(nuclear * (1 - factors) + slack);
      sums.closable += lam * lam * total<T>(slack / (sparse + lam * lam));
    }
    const double growth = std::sqrt(1.0 + jacobi.coupling[member]);
    sums.gap += (sums.objective - sums.gap) * (1 - 1 / growth);
    return sums;
  }

  static Vector<T> shortening(Vector<T> squares, T lam) {
    const Vector<T> lengths = root<T>(squares);
    return lam / (lengths > lam ? lengths : Vector<T>{} + lam);
  }

 public:
  static constexpr double EXACT = 8 * std::numeric_limits<T>::epsilon();  // as a coupling
  const Index rows, width, entries, size;
  Array<T> low_rank;  // L/τ of the member that was split last

  static bool suits(Index rows, bool by_entry, bool masked) {
    return rows <= MOST_ROWS && !by_entry && !masked;
  }

  // How many samples to take at once: every thread gets some, and they stay in its cache.
  static Index size_for(const Call& call, Index batch, Index rows, Index columns) {
    const Index fitting = CACHE_BYTES / (2 * rows * padded(columns) * Index(sizeof(T)));
    const Index share = (batch + call.threads - 1) / call.threads;
    const Index most = larger<Index>(smaller(fitting, lanes), 1);
    const Index groups = larger<Index>((share + most - 1) / most, 1);
    return larger<Index>((share + groups - 1) / groups, 1);
  }

  Cohort(Index m, Index n, Index count)
      : data(count * m * padded(n)),
        mixed(count * m * padded(n)),
        turned((m + 3) * padded(n)),
        small(m * m),
        gram((m + 3) * (m + 3)),
        members(count),
        jacobi(m),
        rows(m),
        width(padded(n)),
        entries(m * width),
        size(count),
        low_rank(entries) {}

  void clear() {
    jacobi.restart();
    iterations = 0;
    tolerances = Vector<T>{} + T(INFINITY);
    for (Index member = 0; member < size; ++member) members[member].is_running = false;
  }

  // Zeros, for the caller to fill with a member's Y, in rows of `width`.
  T* blank(Index member) {
    std::fill_n(&data[member * entries], entries, 0);
    return &data[member * entries];
  }

  // From L = Y. With a threshold, τ is that share of ‖Y‖; with none, Y is in units of τ already.
  void start(Index member, double threshold = 0) {
    T* y = &data[member * entries];
    const double norm = threshold ? std::sqrt(dot(y, y, entries)) : 0;
    const double unit = threshold ? threshold * (norm > 0 ? norm : 1) : 1;
    const T factor = 1 / unit;
    for (Index at = 0; at < entries; ++at) y[at] *= factor;
    std::copy_n(y, entries, &mixed[member * entries]);
    members[member] = {1, unit, 0, true, true, false};
  }

  // Leaves L/τ in `low_rank`. Z is X less that.
  void split(Index member) {
    const T* x = &mixed[member * entries];
    if (members[member].is_cold) {
      std::copy_n(x, entries, low_rank.data());
      return;
    }
    jacobi.copy_cut(member, small.data());
    multiply(small.data(), rows, 1, x, width, low_rank.data(), width, rows, rows, width);
  }

  // After `split`: τ drops, and X takes its next value, which `decompose` is to solve.
  void mix(Index member, T drop, T lam, T relaxation, double tolerance) {
    Member& own = members[member];
    own.scale *= drop;
    own.unit /= drop;
    const T *y = &data[member * entries], *l = low_rank.data(), scale = own.scale;
    T* x = &mixed[member * entries];
    Vector<T> rest[MOST_ROWS];
    for (Index j = 0; j < width; j += lanes) {
      Vector<T> squares = {};
      for (Index i = 0, at = j; i < rows; ++i, at += width) {
        const Vector<T> dual = load(x + at) - load(l + at), kept = drop * load(l + at);
        rest[i] = scale * load(y + at) - kept + dual;
        squares += rest[i] * rest[i];
        store(x + at, kept + (1 - relaxation) * dual);
      }
      const Vector<T> factors = relaxation * shortening(squares, lam);
      for (Index i = 0, at = j; i < rows; ++i, at += width)
        store(x + at, load(x + at) + factors * rest[i]);
    }
    form_gram(member);
    tolerances[member] = tolerance;
  }

  // The eigenproblems of all the members that have been mixed.
  void decompose() {
    stop_if_interrupted();
    jacobi.solve(tolerances);
    bool is_any_redone = false;
    for (Index member = 0; member < size; ++member) {
      if (!members[member].is_running || !std::exchange(members[member].is_cold, false)) continue;
      // The first Gram matrix had no eigenbasis to be formed in.
      double trace = 0;
      for (Index k = 0; k < rows; ++k) trace += jacobi.value(member, k);
      if (!(std::numeric_limits<T>::epsilon() * trace > COLD_ERROR)) continue;
      form_gram(member);
      is_any_redone = true;
    }
    if (is_any_redone) jacobi.solve(tolerances);
    if (iterations++ % ORTHONORMAL_PERIOD == 0) jacobi.orthonormalise();
    jacobi.form_cuts();
    tolerances = Vector<T>{} + T(INFINITY);
  }

  // Solves the members that have been started. `finish(member)` is called for each as it ends,
  // while `low_rank` is its own. `drops(member)` is null, or where to note how far τ fell.
  template <class Lam, class Drops, class Finish>
  void solve(const View<T>& schedule, const Settings& settings, const Lam& lam_of,
             const Drops& drops, const Finish& finish) {
    const Index limit = schedule ? schedule.size[0] : settings.limit;
    for (Index done = 0;; ++done) {
      bool is_any_running = false;
      for (Index member = 0; member < size; ++member) {
        Member& own = members[member];
        if (!own.is_running) continue;
        const T lam = lam_of(member);
        T drop = schedule && done && done < limit ? schedule(done - 1, 0) / schedule(done, 0) : 1;
        split(member);
        if (done == limit || (!schedule && done && done % 2 == 0)) {
          const Gap gap = certify(member, lam);
          own.objective = gap.objective * own.unit;
          own.is_converged = settings.is_within_tolerance(gap);
          own.is_running = done < limit && !own.is_converged;
          if (!own.is_running) {
            finish(member);
            continue;
          }
          drop = settings.next_drop(gap, done);
        }
        is_any_running = true;
        if (schedule) {
          mix(member, drop, lam * schedule(done, 1), schedule(done, 2), EXACT);
          continue;
        }
        if (T* noted = drops(member)) noted[done] = drop;
        mix(member, drop, lam, settings.relaxation, larger(settings.coupling_for(done + 1), EXACT));
      }
      if (!is_any_running) return;
      decompose();
    }
  }

  double objective(Index member) const { return members[member].objective; }
  bool is_converged(Index member) const { return members[member].is_converged; }
  const T* mixture(Index member) const { return &mixed[member * entries]; }

  // Brings `low_rank` to the data's units.
  void unscale(Index member) {
    T* l = low_rank.data();
    const T factor = dot(l, l, entries) <= ABSENT ? 0 : members[member].unit;
    for (Index at = 0; at < entries; ++at) l[at] *= factor;
  }

  // The eigenvalues of X Xᵀ, and its eigenvectors as rows that are `row` apart.
  void copy_spectrum(Index member, double* values, double* vectors, Index row) {
    jacobi.copy_basis(member, small.data());
    for (Index k = 0; k < rows; ++k) {
      values[k] = jacobi.value(member, k);
      std::copy_n(&small[k * rows], rows, vectors + k * row);
    }
  }
};
