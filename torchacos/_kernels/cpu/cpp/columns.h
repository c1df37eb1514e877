// Work on every column of a matrix: its distance from a subspace, and its likeness to others.

constexpr Index STRIP =
    PAD == 32 ? 192 : 240;  // columns at a time, so that a strip stays in the cache

// Each column's largest absolute value, or NaN if it is not finite, for rows that are `row` apart.
template <class T>
void column_peaks(const T* values, Index rows, Index row, Index columns, T* peaks) {
  for (Index j = 0; j < columns; j += Simd<T>::lanes) {
    Vector<T> peak = {};
    Vector<T> zero_or_nan = {};
    for (Index i = 0; i < rows; ++i) {
      const Vector<T> x = load(values + i * row + j);
      peak = larger(peak, larger(x, -x));
      zero_or_nan += 0 * x;
    }
    store(peaks + j, peak + zero_or_nan);
  }
}

// The peaks of up to STRIP columns in padded rows, and their lengths under a projector.
template <class T>
class Distances {
  const Index rows;
  Array<T> scaled;
  Array<T> own_peaks;
  Array<T> scales;

 public:
  // What `measure` leaves: the residuals of the columns over their peaks, and their lengths.
  Array<T> residuals;
  Array<T> scaled_lengths;

  explicit Distances(Index count)
      : rows(count),
        scaled(count * STRIP),
        own_peaks(STRIP),
        scales(STRIP),
        residuals(count * STRIP),
        scaled_lengths(STRIP) {}

  // `project(columns, width, out)` applies the projector. `width` is padded.
  template <class Project>
  void measure(const Project& project, const T* values, Index row, Index width) {
    column_peaks(values, rows, row, width, own_peaks.data());
    for (Index j = 0; j < width; j += Simd<T>::lanes) {
      const Vector<T> scale =
          1 / larger(load(&own_peaks[j]), filled(std::numeric_limits<T>::min()));
      store(&scales[j], scale);
      for (Index i = 0; i < rows; ++i)
        store(&scaled[i * width + j], load(values + i * row + j) * scale);
    }
    project(scaled.data(), width, residuals.data());
    column_dots(residuals.data(), residuals.data(), rows, width, scaled_lengths.data());
    for (Index j = 0; j < width; ++j) scaled_lengths[j] = std::sqrt(scaled_lengths[j]);
  }

  template <class Project>
  void operator()(const Project& project, const T* values, Index row, Index taken, T* lengths,
                  T* peaks) {
    measure(project, values, row, padded(taken));
    for (Index j = 0; j < taken; ++j) lengths[j] = scaled_lengths[j] / scales[j];
    std::copy_n(own_peaks.data(), taken, peaks);
  }
};

// Matrix `b` of (B, m, m), as `Distances` takes it.
template <class T>
struct Projection {
  const View<T>& projectors;
  Index b;

  void operator()(const T* columns, Index width, T* out) const {
    const Index rows = projectors.size[1];
    multiply(&projectors(b), projectors.stride[1], projectors.stride[2], columns, width, out, width,
             rows, rows, width);
  }
};

template <class T>
void distances(const Call& call) {
  const View<T> projector(call, 0);
  const View<T> sketch(call, 1);
  const View<T> lengths(call, 2);
  const View<T> peaks(call, 3);
  const Index rows = sketch.size[1];
  const Index columns = sketch.size[2];
  const Index strips = parts_of(columns, STRIP);
  in_parallel(call, sketch.size[0] * strips, rows * rows * STRIP / 4, [&](Tasks& tasks) {
    Array<T> strip(rows * STRIP);
    Distances<T> measure(rows);
    for (Index task; tasks.next(task);) {
      const Index b = task / strips;
      const Index first = task % strips * STRIP;
      const Index taken = smaller(STRIP, columns - first);
      sketch.read(b, strip.data(), STRIP, first, taken);
      measure(Projection<T>{projector, b}, strip.data(), STRIP, taken, &lengths(b, first),
              &peaks(b, first));
    }
  });
}

// With u the unit residual of a column y, and g its score's gradient: g Pᵀu for y, and g u yᵀ for
// P.
template <class T>
void distances_backward(const Call& call) {
  const View<T> of_lengths(call, 0);
  const View<T> projector(call, 1);
  const View<T> sketch(call, 2);
  const View<T> of_projector(call, 3);
  const View<T> of_sketch(call, 4);
  const Index rows = sketch.size[1];
  const Index columns = sketch.size[2];
  in_parallel(call, sketch.size[0], rows * rows * columns, [&](Tasks& tasks) {
    Array<T> strip(rows * STRIP);
    Array<T> of_strip(rows * STRIP);
    Array<T> gains(STRIP);
    Distances<T> distances(rows);
    T* const of_residuals = distances.residuals.data();
    for (Index b; tasks.next(b);) {
      std::fill_n(&of_projector(b), rows * rows, 0);
      for (Index first = 0; first < columns; first += STRIP) {
        const Index taken = smaller(STRIP, columns - first);
        const Index width = padded(taken);
        sketch.read(b, strip.data(), STRIP, first, taken);
        distances.measure(Projection<T>{projector, b}, strip.data(), STRIP, width);
        for (Index j = 0; j < taken; ++j) {
          const T length = distances.scaled_lengths[j];
          gains[j] = length > 0 ? of_lengths(b, first + j) / length : 0;
        }
        for (Index i = 0; i < rows; ++i)
          for (Index j = 0; j < taken; ++j) of_residuals[i * width + j] *= gains[j];
        multiply(&projector(b), projector.stride[2], projector.stride[1], of_residuals, width,
                 of_strip.data(), STRIP, rows, rows, width);
        of_sketch.write(b, of_strip.data(), STRIP, first, taken);
        add_row_products<T>({of_residuals, width, rows}, {strip.data(), STRIP, rows}, taken,
                            &of_projector(b), rows);
      }
    }
  });
}

// As `distinct_keys`: marks the pairs of keys that are neither zero nor a repeat, and counts them.
template <class T>
class Distinct {
  struct Item {
    std::uint32_t key, column;
  };
  Array<Item> items;
  Array<Item> spare;
  const T tolerance;

  // By a radix sort on the first key as a float32, and then exactly among ties.
  void sort(const T* xs, Index step, Index columns) {
    std::uint32_t starts[4][256] = {};
    Item* from = items.data();
    Item* to = spare.data();
    for (Index j = 0; j < columns; ++j) {
      const float x = xs[j * step];
      std::uint32_t key;
      std::memcpy(&key, &x, 4);
      from[j] = {key, std::uint32_t(j)};
      for (int digit = 0; digit < 4; ++digit) ++starts[digit][key >> 8 * digit & 255];
    }
    for (int digit = 0; digit < 4; ++digit, std::swap(from, to)) {
      std::exclusive_scan(starts[digit], starts[digit] + 256, starts[digit], 0u);
      for (Index j = 0; j < columns; ++j)
        to[starts[digit][from[j].key >> 8 * digit & 255]++] = from[j];
    }
    for (Index j = 0, end; sizeof(T) > 4 && j < columns; j = end) {
      for (end = j + 1; end < columns && from[end].key == from[j].key;) ++end;
      if (end > j + 1 && xs[from[j].column * step] == xs[from[j].column * step])
        std::stable_sort(from + j, from + end,
                         [=](Item a, Item b) { return xs[a.column * step] < xs[b.column * step]; });
    }
  }

 public:
  Distinct(Index most, double share) : items(most), spare(most), tolerance(share) {}

  Index operator()(const T* xs, const T* ys, Index step, Index columns, bool* out) {
    sort(xs, step, columns);
    Index count = 0;
    T last_x = NAN;
    T last_y = NAN;
    for (Index at = 0; at < columns; ++at) {
      const Index j = items[at].column;
      const T x = xs[j * step];
      const T y = ys[j * step];
      const T size = std::abs(x) + std::abs(y);
      count += out[j] =
          (size != 0) & !(std::abs(x - last_x) + std::abs(y - last_y) <= tolerance * size);
      last_x = x;
      last_y = y;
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
    Distinct<T> mark(keys.size[2], call.number("tolerance"));
    for (Index b; tasks.next(b);)
      mark(&keys(b, 0), &keys(b, 1), keys.stride[2], keys.size[2], &out(b));
  });
}
