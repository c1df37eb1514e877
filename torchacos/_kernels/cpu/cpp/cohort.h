// Outlier Pursuit on several small samples in step, so that their eigenproblems share the lanes.
// It is the ADMM of `_solvers/admm.py`, by column and with no mask. A member keeps Y and X alone.
// X's Gram matrix is formed in the last eigenbasis, where its rows are graded, so that float32
// keeps the digits of the small eigenvalues, unless the iteration can do without those.

template <class T>
class Cohort {
  static constexpr Index lanes = Simd<T>::lanes;
  static constexpr Index CACHE_BYTES = 700'000;   // for the members' Y and X
  static constexpr Index ORTHONORMAL_PERIOD = 4;  // iterations
  static constexpr double MAX_COLD_ERROR = 1e-4;  // of an eigenvalue, in the first Gram matrix

  static constexpr double ROUNDING_SLACK = 4;  // by which the bound on rounding overstates it

  // A member that seems to have converged waits for the others. Then all their eigenproblems are
  // solved closely, and it is certified.
  enum class Stage { RUNNING, WAITING, POLISHED, DONE };

  struct Member {
    Stage stage;
    Index iterations;
    T scale;  // of the stored Y, by which it is Y/τ
    double tau;
    double objective;
    bool is_converged;
    double gram_error;  // beyond what `form_gram` would leave
  };

  const double absent_low_rank;
  Array<T> data;
  Array<T> mixed;
  Array<Member> members;
  Jacobi<T> jacobi;
  Array<T> directions;  // those that clipping cuts, as padded rows
  Array<T> weighted;    // each times the share that is cut off it
  Array<T> between;
  Array<T> gram;
  Vector<T> tolerances = {};  // the coupling that the next solve may leave in each lane

  // From X in the last eigenbasis, which is the identity at first. It overwrites `low_rank`.
  void form_gram(Index member, bool is_first = false) {
    const T* turned = is_first ? mixture(member) : low_rank.data();
    if (!is_first)
      multiply(jacobi.basis_of(member), jacobi.row, 1, mixture(member), width, low_rank.data(),
               width, rows, rows, width);
    std::fill_n(gram.data(), rows * rows, 0);
    add_long_row_products<T>({turned, width, rows}, {turned, width, rows}, width, gram.data(), rows,
                             true);
    jacobi.set(member, gram.data());
  }

  // For less work: X Xᵀ as it is, and then turned. The small eigenvalues get the rounding error of
  // the large ones.
  void form_rough_gram(Index member) {
    const Index row = jacobi.row;
    const Rows<T> x = {mixture(member), width, rows};
    T* const plain = directions.data();
    std::fill_n(plain, rows * row, 0);
    add_long_row_products(x, x, width, plain, row, true);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < i; ++j) plain[j * row + i] = plain[i * row + j];
    multiply(jacobi.basis_of(member), row, 1, plain, row, between.data(), row, rows, rows, row);
    std::fill_n(gram.data(), rows * rows, 0);
    add_row_products<T>({between.data(), row, rows}, {jacobi.basis_of(member), row, rows}, row,
                        gram.data(), rows, true);
    jacobi.set(member, gram.data());
  }

  // A bound on that error.
  double rounding_error(Index member) const {
    double trace = 0;
    for (Index k = 0; k < rows; ++k) trace += jacobi.eigenvalue(member, k);
    return std::numeric_limits<T>::epsilon() * trace;
  }

  // As `duality_gap` by column, after `split`, if the eigenproblem was solved exactly.
  Gap duality_gap(Index member, T lam) const {
    const T* y = &data[member * entries];
    const T* x = mixture(member);
    const T* l = low_rank.data();
    const T scale = members[member].scale;
    Gap sums{};
    for (Index j = 0; j < width; j += lanes) {
      Vector<T> nuclear = {};
      Vector<T> dual_squares = {};
      Vector<T> residual_squares = {};
      Vector<T> along = {};
      for (Index at = j; at < entries; at += width) {
        const Vector<T> kept = load(l + at);
        const Vector<T> dual = load(x + at) - kept;
        const Vector<T> residual = scale * load(y + at) - kept;
        nuclear += dual * kept;
        dual_squares += dual * dual;
        residual_squares += residual * residual;
        along += dual * residual;
      }
      const Vector<T> factors = shortening(dual_squares, lam);
      const Vector<T> sparse = lam * root<T>(residual_squares);
      const Vector<T> slack = sparse - factors * along;
      sums.objective += total<T>(nuclear + sparse);
      sums.gap += total<T>(nuclear * (1 - factors) + slack);
      sums.closable += lam * lam * total<T>(slack / (sparse + lam * lam));
    }
    return sums;
  }

  // Whatever the eigensolver left, ⟨Z, L⟩ is at least ‖L‖*, and ‖Z‖² is at most 1 plus the
  // coupling. So this gap is a true bound.
  Gap with_coupling(Gap gap, Index member) const {
    const double growth = std::sqrt(1.0 + jacobi.coupling[member] + members[member].gram_error);
    gap.gap += (gap.objective - gap.gap) * (1 - 1 / growth);
    return gap;
  }

  static Vector<T> shortening(Vector<T> squares, T lam) {
    return lam / larger(root<T>(squares), filled(lam));
  }

  // The first Gram matrix had no eigenbasis to be formed in, so a large one is formed again.
  bool form_cold_grams_again() {
    bool is_any_formed = false;
    for (Index member = 0; member < size; ++member) {
      if (members[member].stage != Stage::RUNNING || members[member].iterations != 1) continue;
      if (!std::isfinite(tolerances[member])) continue;  // it ended with that iteration
      if (!(rounding_error(member) > MAX_COLD_ERROR)) continue;
      is_any_formed = true;
      form_gram(member);
    }
    return is_any_formed;
  }

  void polish_the_waiting(double coupling) {
    for (Index member = 0; member < size; ++member) {
      if (members[member].stage != Stage::WAITING) continue;
      members[member].stage = Stage::POLISHED;
      if (std::exchange(members[member].gram_error, 0) > coupling) form_gram(member);
      tolerances[member] = coupling;
    }
  }

  // After `split`: the factor by which τ drops next. It may make the member wait, or end it.
  T review(Index member, T lam, const Settings& settings, bool is_last) {
    Member& own = members[member];
    const Gap gap = duality_gap(member, lam);
    const bool seems_done = is_last || settings.is_within_tolerance(gap);
    const double error = larger<double>(jacobi.coupling[member], own.gram_error);
    const bool is_rough = error > larger(settings.certified_coupling(), EXACT);
    if (seems_done && is_rough && own.stage == Stage::RUNNING) {
      own.stage = Stage::WAITING;
      return 1;
    }
    own.objective = gap.objective * own.tau;
    own.is_converged = settings.is_within_tolerance(with_coupling(gap, member));
    own.stage = is_last || own.is_converged ? Stage::DONE : Stage::RUNNING;
    return settings.next_drop(gap, own.iterations);
  }

 public:
  static constexpr double EXACT = 8 * std::numeric_limits<T>::epsilon();  // as a coupling
  const Index rows;
  const Index width;  // an odd number of vectors, so that a column does not crowd the cache's sets
  const Index entries;
  const Index size;
  Array<T> low_rank;  // L/τ of the member that was split last

  static bool suits(Index rows, bool by_entry, bool masked) {
    return rows <= MOST_JACOBI_ROWS && !by_entry && !masked;
  }

  static Index width_for(Index columns) { return (parts_of(columns, lanes) | 1) * lanes; }

  // How many samples to take at once: every thread gets some, and they stay in its cache.
  static Index size_for(const Call& call, Index batch, Index rows, Index columns) {
    const Index fitting = CACHE_BYTES / (2 * rows * width_for(columns) * Index(sizeof(T)));
    const Index most = std::clamp<Index>(fitting, 1, lanes);
    const Index share = larger<Index>(parts_of(batch, call.threads), 1);
    return parts_of(share, parts_of(share, most));
  }

  Cohort(const Call& call, Index m, Index n, Index count, bool needs_every_vector = false)
      : absent_low_rank(call.number("ABSENT_LOW_RANK")),
        data(count * m * width_for(n)),
        mixed(count * m * width_for(n)),
        members(count),
        jacobi(m, needs_every_vector),
        directions(m * padded(m)),
        weighted(m * m),
        between(m * larger(width_for(n), padded(m))),
        gram(m * m),
        rows(m),
        width(width_for(n)),
        entries(m * width),
        size(count),
        low_rank(entries) {}

  void clear() {
    tolerances = filled<T>(INFINITY);
    for (Index member = 0; member < size; ++member) members[member].stage = Stage::DONE;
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
    const double tau = threshold ? threshold * (norm > 0 ? norm : 1) : 1;
    const T factor = 1 / tau;
    for (Index at = 0; at < entries; ++at) y[at] *= factor;
    jacobi.restart(member);
    members[member] = {Stage::RUNNING, 0, 1, tau, 0, false, 0};
  }

  // Leaves L/τ in `low_rank`. Z is X less that.
  void split(Index member) {
    if (members[member].iterations == 0) {
      std::copy_n(&data[member * entries], entries, &mixed[member * entries]);
      std::copy_n(&data[member * entries], entries, low_rank.data());
      return;
    }
    const Index row = padded(rows);
    Index rank = 0;
    for (Index k = 0; k < rows; ++k) {
      const T value = jacobi.eigenvalue(member, k);
      if (value <= 1) continue;
      const T cut = 1 - 1 / std::sqrt(value);
      const T* const vector = jacobi.basis_of(member) + k * jacobi.row;
      std::copy_n(vector, rows, &directions[rank * row]);
      for (Index i = 0; i < rows; ++i) weighted[rank * rows + i] = cut * vector[i];
      ++rank;
    }
    // L = Wᵀ D X, in the order that costs less.
    if (2 * rank < rows) {
      multiply(directions.data(), row, 1, mixture(member), width, between.data(), width, rank, rows,
               width);
      multiply(weighted.data(), 1, rows, between.data(), width, low_rank.data(), width, rows, rank,
               width);
    } else {
      multiply(weighted.data(), 1, rows, directions.data(), row, between.data(), row, rows, rank,
               rows);
      multiply(between.data(), row, 1, mixture(member), width, low_rank.data(), width, rows, rows,
               width);
    }
  }

  // After `split`: τ drops, and X takes its next value, which `decompose` is to solve.
  void mix(Index member, T drop, T lam, T relaxation, double coupling) {
    Member& own = members[member];
    own.scale *= drop;
    own.tau /= drop;
    ++own.iterations;
    const T scale = own.scale;
    const T* y = &data[member * entries];
    T* x = &mixed[member * entries];
    T* l = low_rank.data();  // which then holds R
    const Index step = width;
    const Index end = entries;
    for (Index j = 0; j < step; j += lanes) {
      Vector<T> squares = {};
      for (Index at = j; at < end; at += step) {
        const Vector<T> dual = load(x + at) - load(l + at);
        const Vector<T> kept = drop * load(l + at);
        const Vector<T> rest = scale * load(y + at) - kept + dual;
        squares += rest * rest;
        store(l + at, rest);
        store(x + at, kept + (1 - relaxation) * dual);
      }
      const Vector<T> factors = relaxation * shortening(squares, lam);
      for (Index at = j; at < end; at += step) store(x + at, load(x + at) + factors * load(l + at));
    }
    const bool is_first = own.iterations == 1;
    const double error = is_first ? 0 : rounding_error(member) * drop * drop;
    const bool may_be_rough = !is_first && coupling > EXACT && error < ROUNDING_SLACK * coupling;
    own.gram_error = may_be_rough ? error : 0;
    if (may_be_rough)
      form_rough_gram(member);
    else
      form_gram(member, is_first);
    tolerances[member] = coupling;
  }

  // The eigenproblems of all the members that have been mixed.
  void decompose() {
    stop_if_interrupted();
    jacobi.solve(tolerances);
    if (form_cold_grams_again()) jacobi.solve(tolerances);
    for (Index member = 0; member < size; ++member) {
      const bool was_mixed =
          members[member].stage == Stage::RUNNING && std::isfinite(tolerances[member]);
      if (was_mixed && members[member].iterations % ORTHONORMAL_PERIOD == 1)
        jacobi.orthonormalise(member);
    }
    tolerances = filled<T>(INFINITY);
  }

  // Solves the members that have been started. `finish(member)` is called for each as it ends,
  // while `low_rank` is its own.
  template <class Lam, class Finish>
  void solve(const View<T>& schedule, const Settings& settings, const Lam& lam_of,
             const Finish& finish) {
    const Index limit = schedule ? schedule.size[0] : settings.limit;
    for (;;) {
      bool is_any_running = false;
      bool is_any_waiting = false;
      for (Index member = 0; member < size; ++member) {
        const Member& own = members[member];
        const Index done = own.iterations;
        const T lam = lam_of(member);
        T drop = 1;
        if (own.stage == Stage::RUNNING || own.stage == Stage::POLISHED) {
          split(member);
          const bool is_reviewed =
              done == limit || (!schedule && done > 0 && settings.is_reviewed(done));
          if (is_reviewed) drop = review(member, lam, settings, done == limit);
          if (own.stage == Stage::DONE) finish(member);
        }
        is_any_waiting |= own.stage == Stage::WAITING;
        if (own.stage != Stage::RUNNING) continue;
        is_any_running = true;
        if (schedule) {
          if (done > 0) drop = schedule(done - 1, THRESHOLD) / schedule(done, THRESHOLD);
          mix(member, drop, lam * schedule(done, LAM), schedule(done, RELAXATION), EXACT);
        } else {
          mix(member, drop, lam, settings.relaxation,
              larger(settings.rough_coupling(done + 1), EXACT));
        }
      }
      if (!is_any_running && !is_any_waiting) return;
      if (!is_any_running) polish_the_waiting(larger(settings.certified_coupling(), EXACT));
      decompose();
    }
  }

  double objective(Index member) const { return members[member].objective; }
  bool is_converged(Index member) const { return members[member].is_converged; }
  // Y, times some factor.
  const T* sample(Index member) const { return &data[member * entries]; }

  // After `split`: the squared lengths of the columns of C/τ. Returns ‖Y/τ‖².
  double measure_errors(Index member, T* squares) const {
    const T* y = sample(member);
    const T scale = members[member].scale;
    for (Index j = 0; j < width; j += lanes) {
      Vector<T> sum = {};
      for (Index at = j; at < entries; at += width) {
        const Vector<T> error = scale * load(y + at) - load(&low_rank[at]);
        sum += error * error;
      }
      store(squares + j, sum);
    }
    return squared(scale) * dot(y, y, entries);
  }

  double tau(Index member) const { return members[member].tau; }
  const T* mixture(Index member) const { return &mixed[member * entries]; }

  // After `split`: Z, as matrix `b` of a tensor.
  void write_multiplier(Index member, const View<T>& out, Index b) {
    const T* x = mixture(member);
    for (Index at = 0; at < entries; ++at) between[at] = x[at] - low_rank[at];
    out.write(b, between.data(), width);
  }

  // Brings `low_rank` to the data's units.
  void unscale(Index member) {
    T* l = low_rank.data();
    const T factor = dot(l, l, entries) <= absent_low_rank ? 0 : members[member].tau;
    for (Index at = 0; at < entries; ++at) l[at] *= factor;
  }

  // The eigenvalues of X Xᵀ, and its eigenvectors as rows that are `row` apart.
  void copy_spectrum(Index member, double* values, double* vectors, Index row) const {
    for (Index k = 0; k < rows; ++k) {
      values[k] = jacobi.eigenvalue(member, k);
      std::copy_n(jacobi.basis_of(member) + k * jacobi.row, rows, vectors + k * row);
    }
  }
};
