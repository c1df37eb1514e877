// A whole solve: of small samples side by side, or of one wide sample by all the threads.

// Says whether the result is within tolerance. The schedule's rows are (τ/‖Y‖, factor on λ, α);
// without one it runs to that tolerance.
template <class Solver, class T>
bool solve(Solver& solver, T lam, const View<T>& schedule, const Settings& settings) {
  Gap gap{};
  solver.start(settings.starting_threshold(schedule));
  if (schedule) {
    for (Index k = 0; k < schedule.size[0]; ++k) {
      if (k) solver.lower_threshold(schedule(k - 1, THRESHOLD) / schedule(k, THRESHOLD));
      solver.iterate(lam * schedule(k, LAM), schedule(k, RELAXATION), false, Admm<T>::EXACT);
    }
    gap = solver.certify(lam);
  }
  T drop = 1;
  for (Index count = 1; !schedule && count <= settings.limit; ++count) {
    solver.lower_threshold(std::exchange(drop, 1));
    // The bounds under a mask or by entry feel every iteration's error.
    double negligible = solver.masked ? settings.masked_coupling() : settings.rough_coupling(count);
    if (solver.by_entry) negligible = 0;
    if (settings.is_reviewed(count))
      negligible = smaller(negligible, settings.certified_coupling());
    solver.iterate(lam, settings.relaxation, false, larger(negligible, Admm<T>::EXACT));
    if (!settings.is_reviewed(count)) continue;
    gap = solver.certify(lam);
    if (settings.is_within_tolerance(gap)) break;
    drop = settings.next_drop(gap, count);
  }
  solver.objective = gap.objective * solver.tau;
  solver.finish();
  return settings.is_within_tolerance(gap);
}

// By column and with no mask. Only X is kept, in the output; each pass makes L and Z from it, a
// block of columns at a time in the cache.
template <class T>
class WideAdmm {
  static constexpr Index BLOCK = PAD == 32 ? 96 : 112;  // columns
  static constexpr Index PARTS = 32;  // which add up in order, whatever the threads
  const Call& call;
  const View<T>&data, &stored;
  const Index sample;
  const Index rows;
  const Index columns;
  const Index square;
  Admm<T> head;  // for the eigenproblem
  Array<double> sums;
  Array<T> directions;  // as rows, each times the root of the share that is cut off it
  Index rank = 0;
  bool started = false;
  T drop = 1;  // of τ, since X was stored

  // `work(block, first, taken, sums)` adds to `count` sums, which end in the first of them.
  template <class Work>
  const double* each_block(Index count, const Work& work) {
    const Index blocks = parts_of(columns, BLOCK);
    std::fill_n(sums.data(), PARTS * count, 0);
    in_parallel(call, PARTS, rows * rows * columns / PARTS, [&](Tasks& tasks) {
      Admm<T> block(call, rows, BLOCK, false, false);
      for (Index part; tasks.next(part);)
        for (Index at = part * blocks / PARTS; at < (part + 1) * blocks / PARTS; ++at) {
          const Index first = at * BLOCK;
          const Index taken = smaller(BLOCK, columns - first);
          if (taken < BLOCK)
            for (T* each : {block.data.data(), block.mixed.data()})
              std::fill_n(each, block.entries, 0);
          data.read(sample, block.data.data(), BLOCK, first, taken);
          const T factor = 1 / tau;
          for (Index entry = 0; entry < block.entries; ++entry) block.data[entry] *= factor;
          if (started) {
            stored.read(sample, block.mixed.data(), BLOCK, first, taken);
            split(block);
          } else {
            block.restart();
          }
          work(block, first, taken, &sums[part * count]);
        }
    });
    for (Index at = count; at < PARTS * count; ++at) sums[at % count] += sums[at];
    return sums.data();
  }

  // Few directions are cut as a rule, and L costs less from those than Z does from T.
  void split(Admm<T>& block) {
    if (2 * rank >= rows) return block.split(head.clipping.data());
    T* along = block.rest.data();
    T* kept = block.low_rank.data();
    multiply(directions.data(), rows, 1, block.mixed.data(), BLOCK, along, BLOCK, rank, rows,
             BLOCK);
    multiply(directions.data(), 1, rows, along, BLOCK, kept, BLOCK, rows, rank, BLOCK);
    for (Index at = 0; at < block.entries; ++at) block.multiplier[at] = block.mixed[at] - kept[at];
  }

  double total_squares(Array<T> Admm<T>::*part) {
    return *each_block(1, [&](Admm<T>& block, Index, Index, double* sum) {
      *sum += dot((block.*part).data(), (block.*part).data(), block.entries);
    });
  }

 public:
  static constexpr bool masked = false;
  static constexpr bool by_entry = false;
  double tau = 1;
  double objective = 0;

  WideAdmm(const Call& whole, const View<T>& input, const View<T>& output, Index b)
      : call(whole),
        data(input),
        stored(output),
        sample(b),
        rows(input.size[1]),
        columns(input.size[2]),
        square(rows * (rows + PAD)),
        head(call, rows, 1, false, false),
        sums(PARTS * square),
        directions(rows * rows) {}

  void start(double threshold) {
    const double norm = std::sqrt(total_squares(&Admm<T>::data));
    tau = threshold * (norm > 0 ? norm : 1);
    head.squares = 1 / (threshold * threshold);
  }

  void lower_threshold(T factor) { drop *= factor; }

  void iterate(T lam, T relaxation, bool, double negligible) {
    const Index count = rows * head.eigen.row;
    head.squares *= drop * drop;
    const double* gram =
        each_block(count, [&](Admm<T>& block, Index first, Index taken, double* sum) {
          block.lower_threshold(drop);
          block.mix(lam, relaxation);
          // The blocks' rounding errors are independent, and mostly cancel.
          block.squares = head.squares * std::sqrt(double(BLOCK) / columns);
          block.form_gram(negligible);
          for (Index at = 0; at < count; ++at) sum[at] += block.eigen.matrix[at];
          stored.write(sample, block.mixed.data(), BLOCK, first, taken);
        });
    std::copy_n(gram, count, head.eigen.matrix.data());
    const Index solved = head.eigen.solve(1, negligible);
    head.form_clipping(solved);
    rank = 0;
    for (Index k = 0; k < solved; ++k) {
      if (!(head.eigen.values[k] > 1)) continue;
      const double cut = 1 - 1 / std::sqrt(head.eigen.values[k]);
      for (Index j = 0; j < rows; ++j)
        directions[rank * rows + j] = std::sqrt(cut) * head.eigen.vectors[k * head.eigen.row + j];
      ++rank;
    }
    tau /= std::exchange(drop, 1);
    started = true;
  }

  Gap certify(T lam) {
    const double* sum = each_block(3, [&](Admm<T>& block, Index, Index, double* sum) {
      const Gap own = block.certify(lam);
      sum[0] += own.objective;
      sum[1] += own.gap;
      sum[2] += own.closable;
    });
    return {sum[0], sum[1], sum[2]};
  }

  void finish() {
    const T factor = total_squares(&Admm<T>::low_rank) <= call.number("ABSENT_LOW_RANK") ? 0 : tau;
    each_block(1, [&](Admm<T>& block, Index first, Index taken, double*) {
      for (Index at = 0; at < block.entries; ++at) block.low_rank[at] *= factor;
      stored.write(sample, block.low_rank.data(), BLOCK, first, taken);
    });
  }
};

template <class T>
void pursue(const Call& call) {
  constexpr Index WIDE = 20000;  // columns, past which a sample leaves the cache
  const View<T> data(call, 0);
  const View<T> observed(call, 1);
  const View<T> lams(call, 2);
  const View<T> schedule(call, 3);
  const View<T> low_rank(call, 4);
  const View<T> objective(call, 5);
  const View<bool> converged(call, 6);
  const View<T> multiplier(call, 7);  // if it is wanted, and with it τ
  const View<T> tau(call, 8);
  const Index rows = data.size[1];
  const Index columns = data.size[2];
  const Settings settings(call);
  const bool by_entry = settings.by_entry;
  ask_for_large_pages(low_rank.data, data.size[0] * rows * columns * sizeof(T));
  auto run = [&](auto& solver, Index b) {
    converged(b) = solve(solver, lams(b), schedule, settings);
    objective(b) = solver.objective;
  };
  if (columns > WIDE && !by_entry && !observed && !multiplier) {
    for (Index b = 0; b < data.size[0]; ++b) {
      WideAdmm<T> wide(call, data, low_rank, b);
      run(wide, b);
    }
    return;
  }
  if (Cohort<T>::suits(rows, by_entry, bool(observed))) {
    const Index batch = data.size[0];
    const Index size = Cohort<T>::size_for(call, batch, rows, columns);
    in_parallel(call, parts_of(batch, size), 10 * size * rows * rows * columns, [&](Tasks& tasks) {
      Cohort<T> cohort(call, rows, columns, size);
      for (Index task; tasks.next(task);) {
        const Index first = task * size;
        cohort.clear();
        for (Index member = 0; member < smaller(size, batch - first); ++member) {
          data.read(first + member, cohort.blank(member), cohort.width);
          cohort.start(member, settings.starting_threshold(schedule));
        }
        cohort.solve(
            schedule, settings, [&](Index member) { return lams(first + member); },
            [&](Index member) {
              converged(first + member) = cohort.is_converged(member);
              objective(first + member) = cohort.objective(member);
              if (multiplier) {
                cohort.write_multiplier(member, multiplier, first + member);
                tau(first + member) = cohort.tau(member);
              }
              cohort.unscale(member);
              low_rank.write(first + member, cohort.low_rank.data(), cohort.width);
            });
      }
    });
    return;
  }
  in_parallel(call, data.size[0], 10 * rows * rows * columns, [&](Tasks& tasks) {
    Admm<T> admm(call, rows, columns, by_entry, bool(observed));
    for (Index b; tasks.next(b);) {
      data.read(b, admm.data.data(), admm.width);
      if (observed) observed.read(b, admm.observed.data(), admm.width);
      run(admm, b);
      low_rank.write(b, admm.low_rank.data(), admm.width);
      if (multiplier) {
        multiplier.write(b, admm.multiplier.data(), admm.width);
        tau(b) = admm.tau;
      }
    }
  });
}
