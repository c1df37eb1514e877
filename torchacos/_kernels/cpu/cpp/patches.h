// An image's grey patches, or their sketch, a few rows of patches at a time.

typedef float Four __attribute__((vector_size(16)));

// Four values from `from`, and in a wider vector four more from `apart` further on.
inline Vector<float> load_fours(const float* from, [[maybe_unused]] Index apart) {
  Four low;
  __builtin_memcpy(&low, from, 16);
#if BYTES == 16
  return low;
#else
  return _mm256_insertf128_ps(_mm256_castps128_ps256(low), _mm_loadu_ps(from + apart), 1);
#endif
}

// Four values from each of a vector's worth of rows become four vectors.
inline void transpose(const float* from, Index from_row, float* to, Index to_row) {
  Vector<float> in[4];
  for (int i = 0; i < 4; ++i) in[i] = load_fours(from + i * from_row, 4 * from_row);
#if BYTES == 16
  for (int i = 0; i < 4; ++i) store(to + i * to_row, Four{in[0][i], in[1][i], in[2][i], in[3][i]});
#else
  const Vector<float> a = _mm256_unpacklo_ps(in[0], in[1]);
  const Vector<float> b = _mm256_unpackhi_ps(in[0], in[1]);
  const Vector<float> c = _mm256_unpacklo_ps(in[2], in[3]);
  const Vector<float> d = _mm256_unpackhi_ps(in[2], in[3]);
  store<float>(to, _mm256_shuffle_ps(a, c, 0x44));
  store<float>(to + to_row, _mm256_shuffle_ps(a, c, 0xEE));
  store<float>(to + 2 * to_row, _mm256_shuffle_ps(b, d, 0x44));
  store<float>(to + 3 * to_row, _mm256_shuffle_ps(b, d, 0xEE));
#endif
}

// The weights of the colours in grey.
struct Luma {
  float red;
  float green;
  float blue;

  explicit Luma(const Call& call)
      : red(call.number("RED_LUMA")),
        green(call.number("GREEN_LUMA")),
        blue(call.number("BLUE_LUMA")) {}
};

// One row of an image as grey in [0, 1]. Its pixels are `step` apart, and its colours `plane`.
template <class Pixel>
void grey_row(const Pixel* __restrict from, Index channels, Index plane, Index step, Index width,
              Luma luma, float* __restrict grey) {
  constexpr float unit = sizeof(Pixel) == 1 ? 1 / 255.f : 1;
  const float red = luma.red * unit;
  const float green = luma.green * unit;
  const float blue = luma.blue * unit;
  Index x = 0;
  if (channels == 1 && step == 1) {
    for (; x < width; ++x) grey[x] = unit * from[x];
  } else if (channels == 1) {
    for (; x < width; ++x) grey[x] = unit * from[x * step];
  } else if (step == 1) {
    for (; x < width; ++x)
      grey[x] = red * from[x] + green * from[x + plane] + blue * from[x + 2 * plane];
  } else if (step == 3 && plane == 1) {
#if BYTES == 32
    // The second load reads four bytes past its four pixels.
    for (; sizeof(Pixel) == 1 && x + 10 <= width; x += 8) {
      const __m256i bytes = _mm256_loadu2_m128i(reinterpret_cast<const __m128i*>(from + 3 * x + 12),
                                                reinterpret_cast<const __m128i*>(from + 3 * x));
      Vector<float> colours[3];
      for (int c = 0; c < 3; ++c) {
        const __m128i picks = _mm_setr_epi32(c - 256, c - 253, c - 250, c - 247);  // and zeros
        colours[c] =
            _mm256_cvtepi32_ps(_mm256_shuffle_epi8(bytes, _mm256_broadcastsi128_si256(picks)));
      }
      store(grey + x, red * colours[0] + green * colours[1] + blue * colours[2]);
    }
#endif
    for (; x < width; ++x)
      grey[x] = red * from[3 * x] + green * from[3 * x + 1] + blue * from[3 * x + 2];
  } else {
    for (; x < width; ++x)
      grey[x] =
          red * from[x * step] + green * from[x * step + plane] + blue * from[x * step + 2 * plane];
  }
}

// Pixel x of patch j goes from a row of the image to `to[x * span + j]`.
inline void spread_row(const float* row, Index side, Index across, float* to, Index span) {
  constexpr Index lanes = Simd<float>::lanes;
  if (side < 4 || across < lanes) {
    for (Index j = 0; j < across; ++j)
      for (Index x = 0; x < side; ++x) to[x * span + j] = row[j * side + x];
    return;
  }
  for (Index next = 0; next < across; next += lanes)
    for (Index at = 0; at < side; at += 4) {
      // The last block each way overlaps the one before.
      const Index j = smaller(next, across - lanes);
      const Index x = smaller(at, side - 4);
      transpose(row + j * side + x, side, to + x * span + j, span);
    }
}

// The patches of uint8 or float images, whose last rows and columns are repeated.
template <class Pixel>
class Cutter {
  static constexpr Index ROWS_AHEAD = 4;
  const View<Pixel> images;
  const Luma luma;
  const Index side;
  const Index across;
  Array<float> grey;

 public:
  Cutter(const Call& call, Index patches_across)
      : images(call, 0),
        luma(call),
        side(call.number("side")),
        across(patches_across),
        grey(across * side) {}

  // Rows `first` to `end` of image b's patches become the columns of `to`, whose rows are `span`.
  void operator()(Index b, Index first, Index end, float* to, Index span) {
    const Index channels = images.size[1];
    const Index last = images.size[2] - 1;
    const Index width = images.size[3];
    const Index step = images.stride[3];
    const bool ready = sizeof(Pixel) == 4 && channels == 1 && step == 1 && width == across * side;
    for (Index band = first; band < end; ++band, to += across)
      for (Index y = 0; y < side; ++y) {
        const Pixel* from = &images(b, 0, smaller(band * side + y, last));
        const char* soon = reinterpret_cast<const char*>(
            &images(b, 0, smaller(band * side + y + ROWS_AHEAD, last)));
        for (Index at = 0; at < width * step * Index(sizeof(Pixel)); at += 64)
          __builtin_prefetch(soon + at);
        if (!ready) {
          grey_row(from, channels, images.stride[1], step, width, luma, grey.data());
          std::fill(&grey[width], &grey[across * side], grey[width - 1]);
        }
        spread_row(ready ? reinterpret_cast<const float*>(from) : grey.data(), side, across,
                   to + y * side * span, span);
      }
  }
};

// Into (B, side², down, across).
template <class Pixel>
void patches(const Call& call) {
  constexpr Index COLUMNS = 1200;
  const View<float> out(call, 1);
  const Index rows = out.size[1];
  const Index down = out.size[2];
  const Index across = out.size[3];
  const Index tall = std::clamp<Index>(COLUMNS / across, 1, down);
  const Index count = parts_of(down, tall);
  ask_for_large_pages(out.data, out.size[0] * rows * down * across * sizeof(float));
  in_parallel(call, out.size[0] * count, rows * tall * across / 2, [&](Tasks& tasks) {
    Cutter<Pixel> cut(call, across);
    Array<float> strip(rows * tall * across);  // memory is written fastest in order
    for (Index task; tasks.next(task);) {
      const Index b = task / count;
      const Index first = task % count * tall;
      const Index taken = smaller(tall, down - first);
      cut(b, first, first + taken, strip.data(), tall * across);
      for (Index i = 0; i < rows; ++i)
        std::copy_n(&strip[i * tall * across], taken * across, &out(b, i, first));
    }
  });
}

// Φ times each patch, into (B, m, down, across).
template <class Pixel>
void sketch_patches(const Call& call) {
  constexpr Index COLUMNS = 80;  // at a time, so that they stay in the first cache
  const View<float> phi(call, 1);
  const View<float> out(call, 2);
  const Index rows = phi.size[0];
  const Index depth = phi.size[1];
  const Index down = out.size[2];
  const Index across = out.size[3];
  const Index bands = larger<Index>(COLUMNS / across, 1);
  const Index span = padded(bands * across);
  // A task is a run of rows, since memory is read fastest in order.
  const Index tall = larger<Index>(down * out.size[0] / (8 * call.threads), 1);
  const Index count = parts_of(down, tall);
  in_parallel(call, out.size[0] * count, depth * smaller(tall, down) * across, [&](Tasks& tasks) {
    Cutter<Pixel> cut(call, across);
    Array<float> strip(depth * span);
    Array<float> result(rows * span);
    for (Index task; tasks.next(task);) {
      const Index b = task / count;
      const Index start = task % count * tall;
      const Index end = smaller(start + tall, down);
      for (Index first = start; first < end; first += bands) {
        const Index taken = smaller(bands, end - first);
        cut(b, first, first + taken, strip.data(), span);
        multiply(phi.data, phi.stride[0], phi.stride[1], strip.data(), span, result.data(), span,
                 rows, depth, taken * across);
        for (Index i = 0; i < rows; ++i)
          std::copy_n(&result[i * span], taken * across, &out(b, i, first));
      }
    }
  });
}
