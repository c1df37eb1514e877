// Single planes of float32 pixels, with the operations of `_operators/images.py`.

// ln x to 2e-7, for normal x, in a form that the compiler vectorises. It hands on NaN.
inline float logarithm(float x) {
  std::uint32_t bits;
  __builtin_memcpy(&bits, &x, 4);
  const std::int32_t power = std::int32_t(bits - 0x3f3504f3u) >> 23;  // leaves √½ to √2
  bits -= std::uint32_t(power) << 23;
  float rest;
  __builtin_memcpy(&rest, &bits, 4);
  const float s = (rest - 1) / (rest + 1);
  const float t = s * s;
  return power * 0.69314718f + 2 * s * (1 + t * (1 / 3.f + t * (1 / 5.f + t / 7.f))) + 0 * x;
}

// It owns its pixels. They are not zeroed, and the allocator hands back memory that is in the
// cache.
struct Plane {
  Index height;
  Index width;
  std::unique_ptr<float[]> owned;

  Plane(Index rows, Index columns)
      : height(rows), width(columns), owned(new float[rows * columns]) {}
  Plane(const float* from, Index rows, Index columns) : Plane(rows, columns) {
    std::copy_n(from, area(), data());
  }
  Index area() const { return height * width; }
  float* data() const { return owned.get(); }
  float* row(Index y) const { return data() + y * width; }
};

// `change` of the planes' pixels, one by one.
template <class Change, class... Rest>
Plane mapped(const Change& change, const Plane& first, const Rest&... rest) {
  Plane out(first.height, first.width);
  [&](float* __restrict to, const auto* __restrict... from) {
    for (Index at = 0, area = first.area(); at < area; ++at) to[at] = change(from[at]...);
  }(out.data(), first.data(), rest.data()...);
  return out;
}

inline Plane operator-(const Plane& a, const Plane& b) {
  return mapped([](float x, float y) { return x - y; }, a, b);
}

inline Plane operator*(const Plane& a, float factor) {
  return mapped([factor](float x) { return x * factor; }, a);
}

inline Plane magnitude(const Plane& a) {
  return mapped([](float x) { return std::abs(x); }, a);
}

inline Plane blurred(const Call& call, const Plane& in, double sigma) {
  Plane out(in.height, in.width);
  Blur(call, sigma, in.height, in.width)(in.data(), out.data());
  return out;
}

inline Plane resized(const Plane& in, Index height, Index width) {
  const Taps down(in.height, height);
  const Taps across(in.width, width);
  const bool shrinks = height < in.height;
  Plane out(height, width);
  Plane half(shrinks ? height : in.height, shrinks ? in.width : width);
  Array<float> scratch(in.width * Simd<float>::lanes);
  if (!shrinks)
    across.along_rows(in.data(), in.width, 1, in.height, in.width, half.data(), width,
                      scratch.data());
  const Plane& from = shrinks ? in : half;
  const Plane& to = shrinks ? half : out;
  for (Index y = 0; y < height; ++y)
    down.mix_rows(y, from.data(), from.width, from.width, to.row(y));
  if (shrinks)
    across.along_rows(half.data(), in.width, 1, height, in.width, out.data(), width,
                      scratch.data());
  return out;
}

// With the edges repeated.
inline Plane framed(const Plane& in, Index reach) {
  Plane out(in.height + 2 * reach, in.width + 2 * reach);
  for (Index y = 0; y < out.height; ++y) {
    const float* from = in.row(smaller(larger<Index>(y - reach, 0), in.height - 1));
    std::fill_n(out.row(y), reach, from[0]);
    std::fill_n(std::copy_n(from, in.width, out.row(y) + reach), reach, from[in.width - 1]);
  }
  return out;
}

// The negative of the largest value within a square, so that twice over it is a closing.
template <int REACH>
Plane negated_peaks(const Plane& in) {
  const Plane wide = framed(in, REACH);
  Plane out(in.height, in.width);
  Plane line(1, wide.width);
  for (Index y = 0; y < in.height; ++y) {
    float* __restrict peaks = line.data();
    float* __restrict to = out.row(y);
    const float* __restrict from = wide.row(y);
    std::copy_n(from, wide.width, peaks);
    for (Index k = 1; k <= 2 * REACH; ++k)
      for (Index x = 0; x < wide.width; ++x) peaks[x] = larger(peaks[x], from[k * wide.width + x]);
    for (Index x = 0; x < in.width; ++x) {
      float peak = peaks[x];
      for (int k = 1; k <= 2 * REACH; ++k) peak = larger(peak, peaks[x + k]);
      to[x] = -peak;
    }
  }
  return out;
}

// The lower median of every `step`-th value of each column, (1, width), or of each row, (height,
// 1).
inline Plane medians(const Plane& in, bool of_columns, Index step) {
  const Index lines = of_columns ? in.width : in.height;
  const Index count = ((of_columns ? in.height : in.width) + step - 1) / step;
  const Index between = of_columns ? 1 : in.width;
  const Index along = step * (of_columns ? in.width : 1);
  Plane out(of_columns ? 1 : lines, of_columns ? lines : 1);
  Plane work(1, count);
  for (Index line = 0; line < lines; ++line) {
    for (Index at = 0; at < count; ++at) work.data()[at] = in.data()[line * between + at * along];
    out.data()[line] = select(work.data(), count);
  }
  return out;
}

// `change` of each pixel, its column's value and its row's.
template <class Change>
Plane with_lines(const Change& change, const Plane& in, const Plane& columns, const Plane& rows) {
  Plane out(in.height, in.width);
  for (Index y = 0; y < in.height; ++y) {
    const float* __restrict from = in.row(y);
    const float* __restrict column = columns.data();
    const float row = rows.data()[y];
    float* __restrict to = out.row(y);
    for (Index x = 0; x < in.width; ++x) to[x] = change(from[x], column[x], row);
  }
  return out;
}
