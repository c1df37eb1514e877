// One pass over a large Y beside a low-rank L, which is formed from its factors a tile at a time.
// The first four tensors are Y and its mask, (B, p, q) with contiguous rows, and L's two factors.

// A piece of a row of Y, of its mask, and of L.
template <class T>
struct Piece {
  Index b;
  Index row;
  Index first;
  Index count;
  const T* data;
  const T* observed;  // ones, if there is no mask
  const T* low_rank;
};

// `visit(piece)` returns what the piece adds to its sample's entry of `sums`, if there is that.
template <class T, class Visit>
void each_piece(const Call& call, double* sums, const Visit& visit) {
  constexpr Index MOST_COLUMNS = 512;
  constexpr Index TILE_ROWS = 10;
  constexpr Index TASK_ENTRIES = 1 << 15;
  const View<T> data(call, 0);
  const View<T> observed(call, 1);
  const View<T> left(call, 2);
  const View<T> right(call, 3);
  const Index rows = data.size[1];
  const Index columns = data.size[2];
  const Index rank = left.size[2];
  const Index strips = parts_of(columns, MOST_COLUMNS);
  const Index width = padded(parts_of(columns, strips));
  const Index height = rounded_up(TASK_ENTRIES / width, TILE_ROWS);
  const Index bands = parts_of(rows, height);
  const Index count = data.size[0] * strips * bands;
  Array<double> of_tasks(count);  // which add up in order, whatever the threads
  in_parallel(call, count, smaller(rows, height) * width * (1 + rank / 4), [&](Tasks& tasks) {
    Array<T> strip(rank * width);
    Array<T> tile(TILE_ROWS * width);
    Array<T> ones(width);
    std::fill_n(ones.data(), width, T(1));
    for (Index task, held = -1; tasks.next(task);) {
      const Index b = task / bands / strips;
      const Index first = task / bands % strips * width;
      const Index taken = smaller(width, columns - first);
      if (taken <= 0) continue;
      if (std::exchange(held, task / bands) != task / bands)
        right.read(b, strip.data(), width, first, taken);
      const Index end = smaller((task % bands + 1) * height, rows);
      for (Index top = task % bands * height; top < end; top += TILE_ROWS) {
        const Index tall = smaller(TILE_ROWS, end - top);
        multiply(&left(b, top), left.stride[1], left.stride[2], strip.data(), width, tile.data(),
                 width, tall, rank, taken);
        for (Index i = top; i < top + tall; ++i) {
          const T* const seen = observed ? &observed(b, i, first) : ones.data();
          of_tasks[task] += visit(
              Piece<T>{b, i, first, taken, &data(b, i, first), seen, &tile[(i - top) * width]});
        }
      }
    }
  });
  for (Index task = 0; sums && task < count; ++task) sums[task / bands / strips] += of_tasks[task];
}

// As `mix` of `_pcp/lean.py`. It overwrites X.
template <class T>
void lean_mix(const Call& call) {
  enum Number { GROWTH, BOUND, OF_MULTIPLIER, OF_CLIPPED };
  const View<T> numbers(call, 4);
  const View<T> mixed(call, 5);
  each_piece<T>(call, nullptr, [&](const Piece<T>& piece) {
    const T growth = numbers(piece.b, GROWTH);
    const T bound = numbers(piece.b, BOUND);
    const T of_multiplier = numbers(piece.b, OF_MULTIPLIER);
    const T of_clipped = numbers(piece.b, OF_CLIPPED);
    T* const x = &mixed(piece.b, piece.row, piece.first);
    INDEPENDENT_ITERATIONS
    for (Index j = 0, count = piece.count; j < count; ++j) {
      const T kept = piece.low_rank[j];
      const T multiplier = x[j] - kept;
      const T rest = (piece.data[j] - kept + growth * multiplier) * piece.observed[j];
      x[j] = kept + of_multiplier * multiplier + of_clipped * smaller(larger(rest, -bound), bound);
    }
    return 0.0;
  });
}

// As `misfit` of `_operators/factors.py`.
template <class T>
void misfit(const Call& call) {
  constexpr Index lanes = Simd<T>::lanes;
  const View<T> knees(call, 4);
  const View<double> sums(call, 5);
  each_piece<T>(call, sums.data, [&](const Piece<T>& piece) {
    const T knee = knees(piece.b);
    const T curvature = knee > 0 ? 1 / (2 * knee) : 0;
    const auto huber = [&](auto residual, auto limit) {
      const auto size = larger(residual, -residual);
      const auto near = smaller(size, limit);
      return size - near + curvature * near * near;
    };
    Vector<T> sum = {};
    Index j = 0;
    for (; j + lanes <= piece.count; j += lanes)
      sum += huber((load(piece.data + j) - load(piece.low_rank + j)) * load(piece.observed + j),
                   filled(knee));
    double rest = 0;
    for (; j < piece.count; ++j)
      rest += huber((piece.data[j] - piece.low_rank[j]) * piece.observed[j], knee);
    return rest + total<T>(sum);
  });
}

// As `cleaned` of `_operators/factors.py`.
template <class T>
void cleaned(const Call& call) {
  const View<T> limits(call, 4);
  const View<T> out(call, 5);
  ask_for_large_pages(out.data, out.size[0] * out.size[1] * out.size[2] * sizeof(T));
  each_piece<T>(call, nullptr, [&](const Piece<T>& piece) {
    const T gain = 1 / limits(piece.b);
    T* const to = &out(piece.b, piece.row, piece.first);
    INDEPENDENT_ITERATIONS
    for (Index j = 0, count = piece.count; j < count; ++j) {
      const T residual = (piece.data[j] - piece.low_rank[j]) * piece.observed[j];
      const T square = (gain * residual) * (gain * residual);
      const T fourth = smaller(square * square, T(1e15));
      to[j] = piece.low_rank[j] + residual / (1 + fourth * fourth);
    }
    return 0.0;
  });
}

// As `errors_of` of `_pcp/flags.py`, for contiguous matrices. The squares are of C over `unit`, for
// each band of rows.
template <class T>
void errors(const Call& call) {
  const View<T> data(call, 0);
  const View<T> low_rank(call, 1);
  const View<bool> mask(call, 2);
  const View<T> limits(call, 3);
  const View<T> units(call, 4);
  const View<T> sparse(call, 5);
  const View<std::uint8_t> flagged(call, 6);
  const View<T> squares(call, 7);
  const T of_unflagged = call.number("only_flagged") != 0 ? 0 : 1;
  const Index rows = data.size[1];
  const Index columns = data.size[2];
  const Index bands = squares.size[1];
  ask_for_large_pages(sparse.data, data.size[0] * rows * columns * sizeof(T));
  ask_for_large_pages(flagged.data, data.size[0] * rows * columns);
  in_parallel(call, data.size[0] * bands, rows * columns / bands, [&](Tasks& tasks) {
    for (Index task; tasks.next(task);) {
      const Index b = task / bands;
      const Index band = task % bands;
      const T limit = limits(b);
      const T gain = 1 / units(b);
      T* const sums = &squares(b, band);
      for (Index i = band * rows / bands; i < (band + 1) * rows / bands; ++i) {
        const T* const y = &data(b, i);
        const T* const l = &low_rank(b, i);
        T* const c = &sparse(b, i);
        std::uint8_t* const flags = &flagged(b, i);
        INDEPENDENT_ITERATIONS
        for (Index j = 0; j < columns; ++j) c[j] = y[j] - l[j];
        for (Index j = 0; mask && j < columns; ++j) c[j] *= mask(b, i, j);
        INDEPENDENT_ITERATIONS
        for (Index j = 0; j < columns; ++j) {
          const bool is_far = std::abs(c[j]) > limit;
          flags[j] = is_far;
          c[j] *= is_far ? 1 : of_unflagged;
          sums[j] += (gain * c[j]) * (gain * c[j]);
        }
      }
    }
  });
}

// For a new, contiguous tensor.
template <class T>
void large_pages(const Call& call) {
  const View<T> values(call, 0);
  ask_for_large_pages(values.data, values.size[0] * sizeof(T));
}
