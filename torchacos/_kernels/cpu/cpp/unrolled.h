// A fixed stack of ADMM iterations on Y/τ, and its backward pass, which runs the iterations again.
// The schedule is (B, iterations, 3), of (drop of τ, λ, α). L/τ and Z are (B, s, m, n), of the last
// s iterations.

// Where among those s the state after `done` iterations is, or a negative number.
template <class T>
Index place_of(Index done, const View<T>& schedule, const View<T>& states) {
  return done - 1 - (schedule.size[1] - states.size[1]);
}

// Runs the samples from `first` on through their iterations. `visit(member, done)` is
// called before the first and after each, while the cohort holds that member's L and spectrum.
template <class T, class Visit>
void unroll_cohort(Cohort<T>& cohort, const View<T>& data, const View<T>& schedule, Index first,
                   const Visit& visit) {
  const Index count = smaller(cohort.size, data.size[0] - first);
  const Index depth = schedule.size[1];
  cohort.clear();
  for (Index member = 0; member < count; ++member) {
    data.read(first + member, cohort.blank(member), cohort.width);
    cohort.start(member);
  }
  for (Index done = 0; done <= depth; ++done) {
    if (done) cohort.decompose();
    for (Index member = 0, b = first; member < count; ++member, ++b) {
      cohort.split(member);
      visit(member, done);
      if (done < depth)
        cohort.mix(member, schedule(b, done, DROP), schedule(b, done, LAM),
                   schedule(b, done, RELAXATION), Cohort<T>::EXACT);
    }
  }
}

template <class T>
void unroll(const Call& call) {
  const View<T> data(call, 0);
  const View<T> observed(call, 1);
  const View<T> schedule(call, 2);
  const View<T> low_rank(call, 3);
  const View<T> multiplier(call, 4);
  const Index rows = data.size[1];
  const Index columns = data.size[2];
  for (const View<T>& out : {low_rank, multiplier})
    ask_for_large_pages(out.data, out.size[0] * out.stride[0] * sizeof(T));
  if (Cohort<T>::suits(rows, call.number("by_entry") != 0, bool(observed))) {
    const Index batch = data.size[0];
    const Index size = Cohort<T>::size_for(call, batch, rows, columns);
    in_parallel(call, parts_of(batch, size), 10 * size * rows * rows * columns, [&](Tasks& tasks) {
      Cohort<T> cohort(call, rows, columns, size);
      for (Index task; tasks.next(task);)
        unroll_cohort(cohort, data, schedule, task * size, [&](Index member, Index done) {
          const Index place = place_of(done, schedule, low_rank);
          if (place < 0) return;
          low_rank.item(task * size + member).write(place, cohort.low_rank.data(), cohort.width);
          cohort.write_multiplier(member, multiplier.item(task * size + member), place);
        });
    });
    return;
  }
  in_parallel(call, data.size[0], 10 * rows * rows * columns, [&](Tasks& tasks) {
    Admm<T> admm(call, rows, columns, call.number("by_entry") != 0, bool(observed));
    for (Index b; tasks.next(b);) {
      std::memset(admm.data.data(), 0, sizeof(T) * admm.entries);
      data.read(b, admm.data.data(), admm.width);
      if (observed) observed.read(b, admm.observed.data(), admm.width);
      admm.restart();
      for (Index k = 0; k < schedule.size[1]; ++k) {
        admm.lower_threshold(schedule(b, k, DROP));
        admm.iterate(schedule(b, k, LAM), schedule(b, k, RELAXATION));
        const Index place = place_of(k + 1, schedule, low_rank);
        if (place < 0) continue;
        low_rank.item(b).write(place, admm.low_rank.data(), admm.width);
        multiplier.item(b).write(place, admm.multiplier.data(), admm.width);
      }
    }
  });
}

template <class T>
class Reversal {
  Admm<T>& admm;
  const Index rows;
  const Index width;
  const Index entries;
  const Index row;
  Array<double> first;
  Array<double> second;
  Array<T> symmetric;
  Array<T> of_mixed;
  Array<T> extra;
  Array<T> factors;
  Array<T> along;

  // Adds to `of_mixed` what the clipping's dependence on X Xᵀ pulls back, by Daleckii–Krein.
  void through_spectrum(const T* gradient) {
    const double* vectors = admm.eigen.vectors.data();
    const double* values = admm.eigen.values.data();
    double* a = first.data();
    double* b = second.data();
    double* columns = admm.eigen.matrix.data();
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < rows; ++j) columns[j * row + i] = vectors[i * row + j];
    admm.products(gradient, admm.mixed.data(), width, a, row, /*is_rough=*/true);
    multiply(vectors, row, 1, a, row, b, row, rows, rows, rows);
    multiply(b, row, 1, columns, row, a, row, rows, rows, rows);
    for (Index i = 0; i < rows; ++i) b[i] = 1 / std::sqrt(larger(values[i], 1.0));
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j <= i; ++j) {
        const double x = values[i] - 1;
        const double y = values[j] - 1;
        const double both = b[i] * b[j];
        const double above =
            (larger(x, 0.0) + larger(y, 0.0)) / larger(std::abs(x) + std::abs(y), 1e-300);
        a[i * row + j] = a[j * row + i] =
            -above * both * both / (b[i] + b[j]) * (a[i * row + j] + a[j * row + i]);
      }
    multiply(a, row, 1, vectors, row, b, row, rows, rows, rows);
    multiply(vectors, 1, row, b, row, a, row, rows, rows, rows);
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < rows; ++j) symmetric[i * rows + j] = a[i * row + j];
    multiply(symmetric.data(), rows, 1, admm.mixed.data(), width, extra.data(), width, rows, rows,
             width);
    for (Index at = 0; at < entries; ++at) of_mixed[at] += extra[at];
  }

 public:
  // The gradients.
  Array<T> of_data;
  Array<T> of_low_rank;
  Array<T> of_multiplier;

  explicit Reversal(Admm<T>& solver)
      : admm(solver),
        rows(solver.rows),
        width(solver.width),
        entries(solver.entries),
        row(solver.eigen.row),
        first(rows * row),
        second(rows * row),
        symmetric(rows * rows),
        of_mixed(entries),
        extra(entries),
        factors(width),
        along(width),
        of_data(entries),
        of_low_rank(entries),
        of_multiplier(entries) {}

  // The solver holds the iteration's inputs and eigenpairs. Writes the gradients of its three
  // steps.
  void iterate(T drop, T lam, T relaxation, T* of_steps) {
    admm.mix(lam, relaxation);
    admm.form_clipping(rows);
    T* __restrict of_y = of_data.data();
    T* __restrict of_l = of_low_rank.data();
    T* __restrict of_z = of_multiplier.data();
    T* of_x = of_mixed.data();
    T* of_r = extra.data();
    const T* r = admm.rest.data();
    const T* z = admm.multiplier.data();
    for (Index at = 0; at < entries; ++at) of_z[at] -= of_l[at];
    multiply(admm.clipping.data(), rows, 1, of_z, width, of_x, width, rows, rows, width);
    through_spectrum(of_z);
    for (Index at = 0; at < entries; ++at) of_x[at] += of_l[at];
    double of_lam = 0;
    double of_relaxation = -dot(of_x, z, entries);
    if (admm.by_entry) {
      for (Index at = 0; at < entries; ++at) of_r[at] = r[at] > lam ? 1 : r[at] < -lam ? -1 : 0;
      of_lam = dot(of_x, of_r, entries);
      for (Index at = 0; at < entries; ++at) of_r[at] = of_r[at] == 0 ? of_x[at] : 0;
      of_relaxation += lam * of_lam + dot(of_r, r, entries);
    } else {
      admm.clip_factors(r, lam, factors.data());
      column_dots(r, of_x, rows, width, along.data());
      for (Index j = 0; j < width; ++j) {
        const T aligned = along[j] * factors[j];
        const T ratio = factors[j] / lam;
        of_relaxation += aligned;
        of_lam += factors[j] < 1 ? aligned / lam : 0;
        along[j] = factors[j] < 1 ? aligned * ratio * ratio : 0;
      }
      for (Index i = 0; i < entries; i += width)
        for (Index j = 0; j < width; ++j)
          of_r[i + j] = factors[j] * of_x[i + j] - along[j] * r[i + j];
    }
    admm.hide(of_r);
    for (Index at = 0; at < entries; ++at) {
      const T of_rest = relaxation * of_r[at];
      of_y[at] += of_rest;
      of_l[at] = of_x[at] - of_rest;
      of_z[at] = (1 - relaxation) * of_x[at] + of_rest;
    }
    of_steps[DROP] =
        (dot(of_l, admm.low_rank.data(), entries) + dot(of_y, admm.data.data(), entries)) / drop;
    of_steps[LAM] = relaxation * of_lam;
    of_steps[RELAXATION] = of_relaxation;
    for (Index at = 0; at < entries; ++at) {
      of_y[at] *= drop;
      of_l[at] *= drop;
    }
  }
};

// The backward pass of one sample, from each iteration's Y/τ, L/τ and Z and its spectrum.
template <class T>
class Tape {
  const View<T> data;
  const View<T> observed;
  const View<T> schedule;
  const View<T> of_low_rank;
  const View<T> of_multiplier;
  const View<T> of_data;
  const View<T> of_schedule;
  Admm<T> admm;
  Reversal<T> reversal;
  const Index rows;
  const Index entries;
  const Index iterations;
  const Index square;
  Array<T> states;
  Array<T> incoming;
  Array<double> spectra;

  // The three parts of a state.
  T* part(int at) {
    Array<T>* const parts[] = {&admm.data, &admm.low_rank, &admm.multiplier};
    return parts[at]->data();
  }
  double* spectrum(Index member, Index k) {
    return &spectra[(member * iterations + k) * (square + rows)];
  }

  void load_spectrum(Index member, Index k) {
    std::copy_n(spectrum(member, k), square, admm.eigen.vectors.data());
    std::copy_n(spectrum(member, k) + square, rows, admm.eigen.values.data());
  }

  void add_gradient(const View<T>& given, Index place, Array<T>& sum) {
    given.read(place, incoming.data(), admm.width);
    for (Index at = 0; at < entries; ++at) sum[at] += incoming[at];
  }

  void record(Index b, Index member, bool has_spectra) {
    std::fill_n(admm.data.data(), entries, 0);
    data.read(b, admm.data.data(), admm.width);
    if (observed) observed.read(b, admm.observed.data(), admm.width);
    admm.restart();
    for (Index k = 0; k < iterations; ++k) {
      admm.lower_threshold(schedule(b, k, DROP));
      for (int at = 0; at < 3; ++at)
        std::copy_n(part(at), entries, &states[(3 * k + at) * entries]);
      if (!has_spectra) {
        admm.iterate(schedule(b, k, LAM), schedule(b, k, RELAXATION), true);
        std::copy_n(admm.eigen.vectors.data(), square, spectrum(member, k));
        std::copy_n(admm.eigen.values.data(), rows, spectrum(member, k) + square);
      } else if (k + 1 < iterations) {
        admm.mix(schedule(b, k, LAM), schedule(b, k, RELAXATION));
        load_spectrum(member, k);
        admm.form_clipping(rows);
        admm.split(admm.clipping.data());
      }
    }
  }

 public:
  Tape(const Call& call, Index members)
      : data(call, 0),
        observed(call, 1),
        schedule(call, 2),
        of_low_rank(call, 3),
        of_multiplier(call, 4),
        of_data(call, 5),
        of_schedule(call, 6),
        admm(call, data.size[1], data.size[2], call.number("by_entry") != 0, bool(observed)),
        reversal(admm),
        rows(admm.rows),
        entries(admm.entries),
        iterations(schedule.size[1]),
        square(rows * admm.eigen.row),
        states(iterations * 3 * entries),
        incoming(entries),
        spectra(members * iterations * (square + rows)) {}

  void keep_spectrum(Cohort<T>& cohort, Index member, Index k) {
    cohort.copy_spectrum(member, spectrum(member, k) + square, spectrum(member, k), admm.eigen.row);
  }

  // With `has_spectra`, a cohort has found them already.
  void pull_back(Index b, Index member, bool has_spectra) {
    record(b, member, has_spectra);
    for (Array<T>* each : {&reversal.of_data, &reversal.of_low_rank, &reversal.of_multiplier})
      std::fill_n(each->data(), entries, 0);
    std::fill_n(&of_schedule(b), 3 * iterations, 0);
    for (Index k = iterations - 1; k >= 0; --k) {
      if (const Index place = place_of(k + 1, schedule, of_low_rank); place >= 0) {
        add_gradient(of_low_rank.item(b), place, reversal.of_low_rank);
        add_gradient(of_multiplier.item(b), place, reversal.of_multiplier);
      }
      for (int at = 0; at < 3; ++at)
        std::copy_n(&states[(3 * k + at) * entries], entries, part(at));
      load_spectrum(member, k);
      reversal.iterate(schedule(b, k, DROP), schedule(b, k, LAM), schedule(b, k, RELAXATION),
                       &of_schedule(b, k));
    }
    if (!admm.by_entry)  // which starts at L = Y
      for (Index at = 0; at < entries; ++at) reversal.of_data[at] += reversal.of_low_rank[at];
    of_data.write(b, reversal.of_data.data(), admm.width);
  }
};

template <class T>
void unroll_backward(const Call& call) {
  const View<T> data(call, 0);
  const View<T> observed(call, 1);
  const View<T> schedule(call, 2);
  const Index batch = data.size[0];
  const Index rows = data.size[1];
  const Index columns = data.size[2];
  const bool in_step = Cohort<T>::suits(rows, call.number("by_entry") != 0, bool(observed));
  const Index size = in_step ? Cohort<T>::size_for(call, batch, rows, columns) : 1;
  in_parallel(call, parts_of(batch, size), 10 * size * rows * rows * columns, [&](Tasks& tasks) {
    Tape<T> tape(call, size);
    Cohort<T> cohort(call, in_step ? rows : 1, in_step ? columns : 1, size,
                     /*needs_every_vector=*/true);
    for (Index task; tasks.next(task);) {
      const Index first = task * size;
      if (in_step)
        unroll_cohort(cohort, data, schedule, first, [&](Index member, Index done) {
          if (done) tape.keep_spectrum(cohort, member, done - 1);
        });
      for (Index member = 0; member < smaller(size, batch - first); ++member)
        tape.pull_back(first + member, member, in_step);
    }
  });
}
