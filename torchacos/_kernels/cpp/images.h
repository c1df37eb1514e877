// Work on every pixel of float32 images (B, C, H, W): patches, resizing and blurring.

inline void transpose_four(const float* from, Index from_row, float* to, Index to_row) {
  typedef float Four __attribute__((vector_size(16)));
  Four in[4];
  for (int i = 0; i < 4; ++i) __builtin_memcpy(&in[i], from + i * from_row, 16);
  const Four a = {in[0][0], in[1][0], in[0][1], in[1][1]},
             b = {in[0][2], in[1][2], in[0][3], in[1][3]};
  const Four c = {in[2][0], in[3][0], in[2][1], in[3][1]},
             d = {in[2][2], in[3][2], in[2][3], in[3][3]};
  const Four out[] = {{a[0], a[1], c[0], c[1]},
                      {a[2], a[3], c[2], c[3]},
                      {b[0], b[1], d[0], d[1]},
                      {b[2], b[3], d[2], d[3]}};
  for (int i = 0; i < 4; ++i) __builtin_memcpy(to + i * to_row, &out[i], 16);
}

// Φ times each grey patch of uint8 or float images, whose last rows and columns are repeated.
template <class Pixel>
void sketch_patches(const Call& call) {
  const View<Pixel> images(call, 0);
  const View<float> phi(call, 1), out(call, 2);
  const Index side = call.numbers[0], height = images.size[2], width = images.size[3];
  const Index rows = phi.size[0], down = out.size[2], across = out.size[3];
  const Index bands = larger<Index>(80 / across, 1), span = padded(bands * across),
              count = (down + bands - 1) / bands;
  const float unit = sizeof(Pixel) == 1 ? 1 / 255.f : 1, red = 0.299f * unit, green = 0.587f * unit,
              blue = 0.114f * unit;
  const Index plane = images.stride[1], step = images.stride[3];
  const bool in_place =
      sizeof(Pixel) == 4 && images.size[1] == 1 && step == 1 && width == across * side;
  in_parallel(call, images.size[0] * count, 4 * side * side * span, [&](Tasks& tasks) {
    Array<float> line(across * side), patches(side * side * span), result(rows * span);
    for (Index task; tasks.next(task);) {
      const Index b = task / count, first = task % count * bands,
                  taken = smaller(bands, down - first);
      for (Index y = 0; y < taken * side; ++y) {
        const Pixel* __restrict from = &images(b, 0, smaller(first * side + y, height - 1));
        float* __restrict grey = line.data();
        const char* soon =
            reinterpret_cast<const char*>(&images(b, 0, smaller(first * side + y + 3, height - 1)));
        for (Index at = 0; at < width * step * Index(sizeof(Pixel)); at += 64)
          __builtin_prefetch(soon + at);
        if (!in_place) {
          if (images.size[1] == 1)
            for (Index x = 0; x < width; ++x) grey[x] = unit * from[x * step];
          else if (step == 1)
            for (Index x = 0; x < width; ++x)
              grey[x] = red * from[x] + green * from[x + plane] + blue * from[x + 2 * plane];
          else if (step == 3 && plane == 1)
            for (Index x = 0; x < width; ++x)
              grey[x] = red * from[3 * x] + green * from[3 * x + 1] + blue * from[3 * x + 2];
          else
            for (Index x = 0; x < width; ++x)
              grey[x] = red * from[x * step] + green * from[x * step + plane] +
                        blue * from[x * step + 2 * plane];
          std::fill(grey + width, grey + across * side, grey[width - 1]);
        }
        const float* source = in_place ? reinterpret_cast<const float*>(from) : grey;
        float* to = &patches[y % side * side * span + y / side * across];
        Index j = 0;
        for (; side >= 4 && j + 4 <= across; j += 4)
          for (Index x = 0; x < side; x += 4) {
            const Index start = smaller(x, side - 4);  // the last block overlaps the one before
            transpose_four(source + j * side + start, side, to + start * span + j, span);
          }
        for (; j < across; ++j)
          for (Index x = 0; x < side; ++x) to[x * span + j] = source[j * side + x];
      }
      multiply(phi.data, phi.stride[0], phi.stride[1], patches.data(), span, result.data(), span,
               rows, side * side, taken * across);
      for (Index i = 0; i < rows; ++i)
        std::copy_n(&result[i * span], taken * across, &out(b, i, first));
    }
  });
}

// The weights of torch's antialiased bilinear resizing along one side.
struct Taps {
  const Index reach;
  Array<Index> first, count;
  Array<float> weights;

  Taps(Index from, Index to)
      : reach(2 * ((from + to - 1) / to) + 1), first(to), count(to), weights(to * reach) {
    const double scale = double(from) / to, support = larger(scale, 1.0);
    for (Index at = 0; at < to; ++at) {
      const double centre = scale * (at + 0.5);
      first[at] = larger<Index>(centre - support + 0.5, 0);
      count[at] = smaller(smaller<Index>(centre + support + 0.5, from) - first[at], reach);
      float* own = &weights[at * reach];
      double sum = 0;
      for (Index k = 0; k < count[at]; ++k)
        sum += own[k] = larger(1 - std::abs(first[at] + k + 0.5 - centre) / support, 0.0);
      for (Index k = 0; k < count[at]; ++k) own[k] /= sum;
    }
  }

  // Output row `at`, from rows of `length` entries that lie `row` apart.
  template <class Pixel>
  void mix_rows(Index at, const Pixel* rows, Index row, Index length, float* __restrict out) const {
    const float* own = &weights[at * reach];
    const Pixel* __restrict from = rows + first[at] * row;
    if (count[at] == 1) {
      std::copy_n(from, length, out);
      return;
    }
    for (Index x = 0; x < length; ++x) out[x] = own[0] * from[x] + own[1] * from[x + row];
    for (Index k = 2; k < count[at]; ++k)
      for (Index x = 0; x < length; ++x) out[x] += own[k] * from[x + k * row];
  }

  // Resize each of `height` rows. Blocks of rows go across the lanes.
  template <class Pixel>
  void along_rows(const Pixel* in, Index row, Index step, Index height, Index from, float* out,
                  Index to, float* scratch) const {
    constexpr Index lanes = Simd<float>::lanes;
    for (Index top = 0; top < height; top += lanes) {
      const Index taken = smaller(lanes, height - top);
      for (Index y = 0; y < taken; ++y)
        for (Index x = 0; x < from; ++x) scratch[x * lanes + y] = in[(top + y) * row + x * step];
      for (Index at = 0; at < to; ++at) {
        Vector<float> sum = {};
        for (Index k = 0; k < count[at]; ++k)
          sum += weights[at * reach + k] * load(scratch + (first[at] + k) * lanes);
        float values[lanes];
        store(values, sum);
        for (Index y = 0; y < taken; ++y) out[(top + y) * to + at] = values[y];
      }
    }
  }
};

// Rows must be contiguous, by channel or with the channels last. The output is by channel.
template <class Pixel>
void resize(const Call& call) {
  const View<Pixel> in(call, 0);
  const View<float> out(call, 1);
  const Index channels = in.size[1], height = in.size[2], width = in.size[3];
  const Index new_height = out.size[2], new_width = out.size[3];
  const Index together = in.stride[3] == 1 ? 1 : channels, groups = channels / together;
  const Taps down(height, new_height), across(width, new_width);
  in_parallel(call, in.size[0] * groups, height * width + new_height * new_width,
              [&](Tasks& tasks) {
                const bool shrinks = new_height < height;
                Array<float> half(shrinks ? new_height * width * together : height * new_width),
                    scratch(width * Simd<float>::lanes);
                for (Index task; tasks.next(task);) {
                  const Index b = task / groups, first = task % groups, row = width * together;
                  if (shrinks)
                    for (Index y = 0; y < new_height; ++y)
                      down.mix_rows(y, &in(b, first), in.stride[2], row, &half[y * row]);
                  for (Index c = 0; c < together; ++c) {
                    float* to = &out(b, first + c);
                    if (shrinks) {
                      across.along_rows(&half[c], row, together, new_height, width, to, new_width,
                                        scratch.data());
                      continue;
                    }
                    across.along_rows(&in(b, first + c), in.stride[2], together, height, width,
                                      half.data(), new_width, scratch.data());
                    for (Index y = 0; y < new_height; ++y)
                      down.mix_rows(y, half.data(), new_width, new_width, to + y * new_width);
                  }
                }
              });
}

// A Gaussian blur of contiguous planes that repeats the edges.
class Blur {
  const Index reach, height, width;
  Array<float> weights, line;

 public:
  Blur(double sigma, Index rows, Index columns)
      : reach(std::ceil(2.5 * sigma)),
        height(rows),
        width(columns),
        weights(reach + 1),
        line(columns + 2 * reach) {
    double sum = -1;
    for (Index k = 0; k <= reach; ++k)
      sum += 2 * (weights[k] = std::exp(-0.5 * k * k / (sigma * sigma)));
    for (Index k = 0; k <= reach; ++k) weights[k] /= sum;
  }

  void operator()(const float* in, float* __restrict out) {
    float* __restrict middle = line.data() + reach;
    for (Index y = 0; y < height; ++y, out += width) {
      for (Index x = 0; x < width; ++x) middle[x] = weights[0] * in[y * width + x];
      for (Index k = 1; k <= reach; ++k) {
        const float weight = weights[k], *above = in + larger<Index>(y - k, 0) * width,
                    *below = in + smaller(y + k, height - 1) * width;
        for (Index x = 0; x < width; ++x) middle[x] += weight * (above[x] + below[x]);
      }
      for (Index k = 1; k <= reach; ++k)
        middle[-k] = middle[0], middle[width - 1 + k] = middle[width - 1];
      for (Index x = 0; x < width; ++x) out[x] = weights[0] * middle[x];
      for (Index k = 1; k <= reach; ++k) {
        const float weight = weights[k];
        for (Index x = 0; x < width; ++x) out[x] += weight * (middle[x - k] + middle[x + k]);
      }
    }
  }
};

inline void blur(const Call& call) {
  const View<float> in(call, 0), out(call, 1);
  in_parallel(call, in.size[0] * in.size[1], 2 * in.size[2] * in.size[3], [&](Tasks& tasks) {
    Blur smooth(call.numbers[0], in.size[2], in.size[3]);
    for (Index task; tasks.next(task);)
      smooth(&in(task / in.size[1], task % in.size[1]), &out(task / in.size[1], task % in.size[1]));
  });
}
