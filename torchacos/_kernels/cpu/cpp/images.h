// Work on every pixel of float32 images (B, C, H, W): resizing, blurring and rounding.

// The weights of torch's antialiased bilinear resizing along one side.
struct Taps {
  const Index reach;
  Array<Index> first;
  Array<Index> count;
  Array<float> weights;

  Taps(Index from, Index to)
      : reach(2 * (parts_of(from, to)) + 1), first(to), count(to), weights(to * reach) {
    const double scale = double(from) / to;
    const double support = larger(scale, 1.0);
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
  const Index channels = in.size[1];
  const Index height = in.size[2];
  const Index width = in.size[3];
  const Index new_height = out.size[2];
  const Index new_width = out.size[3];
  const Index together = in.stride[3] == 1 ? 1 : channels;
  const Index groups = channels / together;
  const Taps down(height, new_height);
  const Taps across(width, new_width);
  in_parallel(call, in.size[0] * groups, height * width + new_height * new_width,
              [&](Tasks& tasks) {
                const bool shrinks = new_height < height;
                Array<float> half(shrinks ? new_height * width * together : height * new_width);
                Array<float> scratch(width * Simd<float>::lanes);
                for (Index task; tasks.next(task);) {
                  const Index b = task / groups;
                  const Index first = task % groups;
                  const Index row = width * together;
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
  const Index reach;
  const Index height;
  const Index width;
  Array<float> weights;
  Array<float> line;

 public:
  Blur(const Call& call, double sigma, Index rows, Index columns)
      : reach(std::ceil(call.number("BLUR_REACH") * sigma)),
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
        const float weight = weights[k];
        const float* above = in + larger<Index>(y - k, 0) * width;
        const float* below = in + smaller(y + k, height - 1) * width;
        for (Index x = 0; x < width; ++x) middle[x] += weight * (above[x] + below[x]);
      }
      for (Index k = 1; k <= reach; ++k) {
        middle[-k] = middle[0];
        middle[width - 1 + k] = middle[width - 1];
      }
      for (Index x = 0; x < width; ++x) out[x] = weights[0] * middle[x];
      for (Index k = 1; k <= reach; ++k) {
        const float weight = weights[k];
        for (Index x = 0; x < width; ++x) out[x] += weight * (middle[x - k] + middle[x + k]);
      }
    }
  }
};

inline void blur(const Call& call) {
  const View<float> in(call, 0);
  const View<float> out(call, 1);
  in_parallel(call, in.size[0] * in.size[1], 2 * in.size[2] * in.size[3], [&](Tasks& tasks) {
    Blur smooth(call, call.number("sigma"), in.size[2], in.size[3]);
    for (Index task; tasks.next(task);)
      smooth(&in(task / in.size[1], task % in.size[1]), &out(task / in.size[1], task % in.size[1]));
  });
}
