// Work on every column of a matrix: its sketch, its distance, its likeness to others, a median.

constexpr Index STRIP = 240;  // columns at a time, so that a strip stays in the cache
inline Index strips(Index columns) { return (columns + STRIP - 1) / STRIP; }

// (1 or B, m, k) times (B, k, n).
template <class T>
void product(const Call& call) {
  const View<T> left(call, 0), right(call, 1), out(call, 2);
  const Index rows = left.size[1], depth = left.size[2], columns = right.size[2];
  constexpr Index WIDE = 5 * STRIP, DEEP = 20;  // few rows at once, for the prefetcher to follow
  const Index count = (columns + WIDE - 1) / WIDE, width = padded(smaller(columns, WIDE));
  in_parallel(call, right.size[0] * count, rows * depth * width / 4, [&](Tasks& tasks) {
    Array<T> tail(DEEP * width), result(rows * width);
    for (Index task; tasks.next(task);) {
      const Index b = task / count, first = task % count * WIDE, taken = smaller(WIDE, columns - first);
      const Index whole = right.stride[2] == 1 ? taken / PAD * PAD : 0;
      for (Index k = 0; k < depth; k += DEEP) {
        const Index deep = smaller(DEEP, depth - k);
        const T* weights = &left(left.size[0] > 1 ? b : 0, 0, k);
        multiply(weights, left.stride[1], left.stride[2], &right(b, k, first), right.stride[1],
                 result.data(), width, rows, deep, whole, k > 0);
        for (Index j = whole; j < taken; ++j)
          for (Index i = 0; i < deep; ++i) tail[i * width + j] = right(b, k + i, first + j);
        multiply(weights, left.stride[1], left.stride[2], tail.data() + whole, width,
                 result.data() + whole, width, rows, deep, taken - whole, k > 0);
      }
      out.write(b, result.data(), width, first, taken);
    }
  });
}

// Each column's largest absolute value, NaN if it is not finite, and its length under a projector.
template <class T>
void distances(const Call& call) {
  const View<T> projector(call, 0), sketch(call, 1), lengths(call, 2), peaks(call, 3);
  const Index rows = sketch.size[1], columns = sketch.size[2], count = strips(columns);
  in_parallel(call, sketch.size[0] * count, rows * rows * STRIP / 4, [&](Tasks& tasks) {
    Array<T> strip(rows * STRIP), residual(rows * STRIP), scratch(3 * STRIP);
    T *__restrict peak = scratch.data(), *__restrict scale = peak + STRIP, *__restrict sums = scale + STRIP;
    for (Index task; tasks.next(task);) {
      const Index b = task / count, first = task % count * STRIP, taken = smaller(STRIP, columns - first);
      T* __restrict x = strip.data();
      sketch.read(b, x, STRIP, first, taken);
      for (Index j = 0; j < STRIP; ++j) peak[j] = sums[j] = 0;
      for (Index i = 0; i < rows * STRIP; i += STRIP)
        for (Index j = 0; j < STRIP; ++j) peak[j] = larger(peak[j], std::abs(x[i + j])), sums[j] += 0 * x[i + j];
      for (Index j = 0; j < STRIP; ++j)
        peak[j] += sums[j], scale[j] = 1 / larger(peak[j], std::numeric_limits<T>::min());
      for (Index i = 0; i < rows * STRIP; i += STRIP)
        for (Index j = 0; j < STRIP; ++j) x[i + j] *= scale[j];
      multiply(&projector(b), projector.stride[1], projector.stride[2], x, STRIP, residual.data(), STRIP, rows, rows, taken);
      column_dots(residual.data(), residual.data(), rows, STRIP, sums);
      for (Index j = 0; j < STRIP; ++j) sums[j] = std::sqrt(sums[j]) * peak[j];
      std::copy_n(sums, taken, &lengths(b, first));
      std::copy_n(peak, taken, &peaks(b, first));
    }
  });
}

// The value of rank `k` among `count`, by partitions that do not branch on the values.
template <class T>
T select(T* values, T* spare, Index count, Index k) {
  for (int depth = 0; count > 8 && depth < 40; ++depth) {
    const T a = values[0], b = values[count / 2], c = values[count - 1];
    const T pivot = larger(smaller(a, b), smaller(larger(a, b), c));
    Index below = 0, above = 0;
    for (Index at = 0; at < count; ++at) {
      const T value = values[at];
      values[below] = spare[above] = value;
      below += value < pivot, above += value > pivot;
    }
    if (k < below) count = below;
    else if (k < count - above) return pivot;
    else k -= count - above, count = above, std::swap(values, spare);
  }
  std::nth_element(values, values + k, values + count);
  return values[k];
}

// A quantile of each row of (A, B, n), leaving out NaN: the entry of rank ⌈share·count⌉.
template <class T>
void quantile(const Call& call) {
  const View<T> values(call, 0), out(call, 1);
  const Index length = values.size[2], step = values.stride[2];
  in_parallel(call, values.size[0] * values.size[1], 8 * length, [&](Tasks& tasks) {
    Array<T> copy(length), spare(length);
    for (Index task; tasks.next(task);) {
      const Index a = task / values.size[1], b = task % values.size[1];
      const T* from = &values(a, b);
      Index count = 0;
      for (Index at = 0; at < length; ++at) copy[count] = from[at * step], count += from[at * step] == from[at * step];
      const Index rank = larger<Index>(std::ceil(call.numbers[0] * count - 1e-6), 1) - 1;
      out(a, b) = count ? select(copy.data(), spare.data(), count, rank) : NAN;
    }
  });
}

// Which columns of (B, 2, n) are neither zero nor a repeat of an earlier one.
template <class T>
void distinct(const Call& call) {
  const View<T> keys(call, 0);
  const View<bool> out(call, 1);
  const Index columns = keys.size[2];
  int bits = 1;
  while ((Index(1) << bits) < 2 * columns) ++bits;
  const Index slots = Index(1) << bits;
  in_parallel(call, keys.size[0], 20 * columns, [&](Tasks& tasks) {
    Array<std::uint32_t> table(slots);  // a column's index plus one
    for (Index b; tasks.next(b);) {
      std::memset(table.data(), 0, sizeof(std::uint32_t) * slots);
      for (Index j = 0; j < columns; ++j) {
        const T x = keys(b, 0, j) + 0, y = keys(b, 1, j) + 0;
        out(b, j) = x != 0 || y != 0;
        if (x != x || y != y) continue;
        std::uint64_t first = 0, second = 0;
        std::memcpy(&first, &x, sizeof(T)), std::memcpy(&second, &y, sizeof(T));
        Index slot = (first * 0x9E3779B97F4A7C15u + second * 0xC2B2AE3D27D4EB4Fu) >> (64 - bits);
        while (table[slot] && (keys(b, 0, table[slot] - 1) != x || keys(b, 1, table[slot] - 1) != y))
          slot = (slot + 1) & (slots - 1);
        if (table[slot]) out(b, j) = false;
        else table[slot] = j + 1;
      }
    }
  });
}

// ‖R((x − centre)·gain)‖ for each row x of (n, d), in float32. It is given Rᵀ, (d, m), whose rows
// are padded and which is zero above its diagonal.
template <class T>
void row_lengths(const Call& call) {
  const View<T> table(call, 0);
  const View<double> centre(call, 1), gain(call, 2), out(call, 4);
  const View<float> factor(call, 3);
  constexpr Index TALL = 60;
  const Index count = table.size[0], depth = table.size[1], width = factor.size[1], step = table.stride[1];
  in_parallel(call, (count + TALL - 1) / TALL, TALL * depth * width / 8, [&](Tasks& tasks) {
    Array<float> rows(TALL * depth), result(TALL * width);
    for (Index task; tasks.next(task);) {
      const Index first = task * TALL, taken = smaller(TALL, count - first);
      const double *__restrict middle = centre.data, *__restrict scale = gain.data;
      for (Index i = 0; i < taken; ++i) {
        const T* __restrict from = &table(first + i);
        float* __restrict to = &rows[i * depth];
        if (step == 1) for (Index k = 0; k < depth; ++k) to[k] = (from[k] - middle[k]) * scale[k];
        else for (Index k = 0; k < depth; ++k) to[k] = (from[k * step] - middle[k]) * scale[k];
      }
      for (Index j = 0; j < width; j += PAD)
        multiply(&rows[j], depth, 1, &factor(j, j), width, &result[j], width, taken, depth - j, PAD);
      for (Index i = 0; i < taken; ++i) out(first + i) = std::sqrt(dot(&result[i * width], &result[i * width], width));
    }
  });
}
