// Work on every column of a matrix: its sketch, its distance, its likeness to others.

constexpr Index STRIP = PAD == 32 ? 224 : 240;  // columns at a time, so that a strip stays in the cache
inline Index strips(Index columns) { return (columns + STRIP - 1) / STRIP; }

// Matrix `a` of `left` times `taken` columns of matrix `b` of `right`, into padded rows of `width`.
// `tail` has room for PAD columns.
template <class T>
void multiply_columns(const View<T>& left, Index a, const View<T>& right, Index b, Index first,
                      Index taken, T* tail, T* out, Index width) {
  constexpr Index DEEP = 20, AHEAD = 4 * PAD;  // few rows at once, whose memory is asked for early
  const Index rows = left.size[1], depth = left.size[2],
              whole = right.stride[2] == 1 ? taken / PAD * PAD : 0;
  for (Index k = 0; k < depth; k += DEEP)
    for (Index j = 0; j < whole; j += PAD) {
      const Index deep = smaller(DEEP, depth - k), ahead = j + AHEAD,
                  next = ahead < whole ? k : k + DEEP;
      if (next + deep <= depth)
        for (Index i = 0; i < deep; ++i)
          __builtin_prefetch(&right(b, next + i, first + ahead % whole));
      multiply(&left(a, 0, k), left.stride[1], left.stride[2], &right(b, k, first + j),
               right.stride[1], out + j, width, rows, deep, PAD, k > 0);
    }
  for (Index start = whole; start < taken; start += PAD) {
    for (Index j = 0; j < PAD; ++j)
      for (Index i = 0; i < depth; ++i)
        tail[i * PAD + j] = start + j < taken ? right(b, i, first + start + j) : 0;
    multiply(&left(a), left.stride[1], left.stride[2], tail, PAD, out + start, width, rows, depth,
             PAD);
  }
}

// (1 or B, m, k) times (B, k, n).
template <class T>
void product(const Call& call) {
  const View<T> left(call, 0), right(call, 1), out(call, 2);
  constexpr Index WIDE = 5 * STRIP;
  const Index rows = left.size[1], depth = left.size[2], columns = right.size[2];
  const Index count = (columns + WIDE - 1) / WIDE, width = padded(smaller(columns, WIDE));
  ask_for_large_pages(out.data, out.size[0] * rows * columns * sizeof(T));
  in_parallel(call, right.size[0] * count, rows * depth * width / 4, [&](Tasks& tasks) {
    Array<T> tail(columns % PAD || right.stride[2] != 1 ? depth * PAD : 0), result(rows * width);
    for (Index task; tasks.next(task);) {
      const Index b = task / count, first = task % count * WIDE,
                  taken = smaller(WIDE, columns - first);
      multiply_columns(left, left.size[0] > 1 ? b : 0, right, b, first, taken, tail.data(),
                       result.data(), width);
      out.write(b, result.data(), width, first, taken);
    }
  });
}

// Each column's largest absolute value, or NaN if it is not finite, for rows that are `row` apart.
template <class T>
void column_peaks(const T* values, Index rows, Index row, T* peaks, Index taken = -1) {
  for (Index j = 0; j < (taken < 0 ? row : taken); j += Simd<T>::lanes) {
    Vector<T> peak = {}, spoilt = {};
    for (Index i = 0; i < rows; ++i) {
      const Vector<T> x = load(values + i * row + j), size = x > -x ? x : -x;
      peak = peak > size ? peak : size, spoilt += 0 * x;
    }
    store(peaks + j, peak + spoilt);
  }
}

// The peaks of up to STRIP columns in padded rows, and their lengths under a projector.
template <class T>
class Distances {
  const Index rows;
  Array<T> scaled, residual, scratch;

 public:
  explicit Distances(Index count)
      : rows(count), scaled(count * STRIP), residual(count * STRIP), scratch(3 * STRIP) {}

  void operator()(const T* projector, Index down, Index across, const T* values, Index row,
                  Index taken, T* lengths, T* peaks) {
    T* __restrict peak = scratch.data(), * __restrict scale = peak + STRIP, * __restrict sums = scale + STRIP;
    const Index wide = padded(taken);
    column_peaks(values, rows, row, peak, wide);
    for (Index j = 0; j < wide; ++j) scale[j] = 1 / larger(peak[j], std::numeric_limits<T>::min());
    for (Index i = 0; i < rows; ++i)
      for (Index j = 0; j < wide; ++j) scaled[i * wide + j] = values[i * row + j] * scale[j];
    multiply(projector, down, across, scaled.data(), wide, residual.data(), wide, rows, rows, wide);
    column_dots(residual.data(), residual.data(), rows, wide, sums);
    for (Index j = 0; j < wide; ++j) sums[j] = std::sqrt(sums[j]) / scale[j];
    std::copy_n(sums, taken, lengths), std::copy_n(peak, taken, peaks);
  }
};

template <class T>
void distances(const Call& call) {
  const View<T> projector(call, 0), sketch(call, 1), lengths(call, 2), peaks(call, 3);
  const Index rows = sketch.size[1], columns = sketch.size[2], count = strips(columns);
  in_parallel(call, sketch.size[0] * count, rows * rows * STRIP / 4, [&](Tasks& tasks) {
    Array<T> strip(rows * STRIP);
    Distances<T> measure(rows);
    for (Index task; tasks.next(task);) {
      const Index b = task / count, first = task % count * STRIP,
                  taken = smaller(STRIP, columns - first);
      sketch.read(b, strip.data(), STRIP, first, taken);
      measure(&projector(b), projector.stride[1], projector.stride[2], strip.data(), STRIP, taken,
              &lengths(b, first), &peaks(b, first));
    }
  });
}

// As `distinct_keys`: marks the pairs of keys that are neither zero nor a repeat, and counts them.
template <class T>
class Distinct {
  struct Item {
    std::uint32_t key, column;
  };
  Array<Item> items, spare;
  const T tolerance;

  // By a radix sort on the first key as a float32, and then exactly among ties.
  void sort(const T* xs, Index step, Index columns) {
    std::uint32_t starts[4][256] = {};
    Item *from = items.data(), *to = spare.data();
    for (Index j = 0; j < columns; ++j) {
      const float x = xs[j * step];
      std::uint32_t key;
      std::memcpy(&key, &x, 4);
      from[j] = {key, std::uint32_t(j)};
      for (int digit = 0; digit < 4; ++digit) ++starts[digit][key >> 8 * digit & 255];
    }
    for (int digit = 0; digit < 4; ++digit, std::swap(from, to)) {
      std::exclusive_scan(starts[digit], starts[digit] + 256, starts[digit], 0u);
      for (Index j = 0; j < columns; ++j) to[starts[digit][from[j].key >> 8 * digit & 255]++] = from[j];
    }
    for (Index j = 0, end; sizeof(T) > 4 && j < columns; j = end) {
      for (end = j + 1; end < columns && from[end].key == from[j].key;) ++end;
      if (end > j + 1 && xs[from[j].column * step] == xs[from[j].column * step])
        std::stable_sort(from + j, from + end, [=](Item a, Item b) { return xs[a.column * step] < xs[b.column * step]; });
    }
  }

 public:
  Distinct(Index most, double share) : items(most), spare(most), tolerance(share) {}

  Index operator()(const T* xs, const T* ys, Index step, Index columns, bool* out) {
    sort(xs, step, columns);
    Index count = 0;
    T last_x = NAN, last_y = NAN;
    for (Index at = 0; at < columns; ++at) {
      const Index j = items[at].column;
      const T x = xs[j * step], y = ys[j * step], size = std::abs(x) + std::abs(y);
      count += out[j] = (size != 0) & !(std::abs(x - last_x) + std::abs(y - last_y) <= tolerance * size);
      last_x = x, last_y = y;
    }
    return count;
  }
};

// Of keys (B, 2, n).
template <class T>
void distinct(const Call& call) {
  const View<T> keys(call, 0);
  const View<bool> out(call, 1);
  in_parallel(call, keys.size[0], 20 * keys.size[2], [&](Tasks& tasks) {
    Distinct<T> mark(keys.size[2], call.numbers[0]);
    for (Index b; tasks.next(b);)
      mark(&keys(b, 0), &keys(b, 1), keys.stride[2], keys.size[2], &out(b));
  });
}
