// `EdgeAware` of `vision/saliency/_refine.py`, an image at a time.

// eˣ to 2e-7 for |x| up to 80, in a form that the compiler vectorises.
inline float exponential(float x) {
  x = smaller(larger(x, -80.f), 80.f);
  const std::int32_t power = std::int32_t(x * 1.44269504f + 128.5f) - 128;
  const float r = x - power * 0.693359375f + power * 2.12194440e-4f;
  const float series =
      1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r / 720.f)))));
  const std::int32_t bits = (power + 127) << 23;
  float scale;
  __builtin_memcpy(&scale, &bits, 4);
  return series * scale;
}

class ColourSpread {
  const Index margin;      // the reach of the farthest neighbours
  const Index neighbours;  // eight at each reach
  const Index height;
  const Index width;
  const Index row;
  const Index area;
  Array<float> framed;
  Array<float> weights;
  Array<float> sums;
  Array<Index> offsets;

  // Copy a plane with its edges repeated, and return its first pixel there.
  const float* frame(const float* plane, Index slot) {
    float* to = &framed[slot * row * (height + 2 * margin)];
    for (Index y = -margin; y < height + margin; ++y) {
      const float* from = plane + smaller(larger<Index>(y, 0), height - 1) * width;
      float* line = to + (y + margin) * row + margin;
      std::copy_n(from, width, line);
      for (Index k = 1; k <= margin; ++k) {
        line[-k] = from[0];
        line[width - 1 + k] = from[width - 1];
      }
    }
    return to + margin * row + margin;
  }

 public:
  ColourSpread(Index scales, Index rows, Index columns)
      : margin((1 << scales) - 1),
        neighbours(8 * scales),
        height(rows),
        width(columns),
        row(columns + 2 * margin),
        area(rows * columns),
        framed(3 * row * (rows + 2 * margin)),
        weights(neighbours * area),
        sums(area),
        offsets(neighbours) {
    Index count = 0;
    for (Index reach = 1; reach <= margin; reach = 2 * reach + 1)
      for (Index at = 0; at < 9; ++at)
        if (at != 4) offsets[count++] = reach * ((at / 3 - 1) * row + at % 3 - 1);
  }

  void operator()(float* map, const float* guide, Index rounds, float like_colour) {
    const float* red = frame(guide, 0);
    const float* green = frame(guide + area, 1);
    const float* blue = frame(guide + 2 * area, 2);
    const float rate = -1 / like_colour;
    std::fill_n(sums.data(), area, 1.f);
    for (Index y = 0; y < height; ++y)
      for (Index k = 0; k < neighbours; ++k) {
        float* __restrict weight = &weights[(y * neighbours + k) * width];
        float* __restrict sum = &sums[y * width];
        const Index here = y * row;
        const Index there = here + offsets[k];
        INDEPENDENT_ITERATIONS
        for (Index x = 0; x < width; ++x) {
          const float r = red[here + x] - red[there + x];
          const float g = green[here + x] - green[there + x];
          const float b = blue[here + x] - blue[there + x];
          sum[x] += weight[x] = exponential(rate * std::sqrt(r * r + g * g + b * b));
        }
      }
    for (Index round = 0; round < rounds; ++round) {
      const float* last = frame(map, 0);
      for (Index y = 0; y < height; ++y) {
        float* __restrict out = map + y * width;
        for (Index k = 0; k < neighbours; k += 4) {
          const float* w = &weights[(y * neighbours + k) * width];
          const float* at = last + y * row;
          const float* a = at + offsets[k];
          const float* b = at + offsets[k + 1];
          const float* c = at + offsets[k + 2];
          const float* d = at + offsets[k + 3];
          INDEPENDENT_ITERATIONS
          for (Index x = 0; x < width; ++x)
            out[x] += w[x] * a[x] + w[x + width] * b[x] + w[x + 2 * width] * c[x] +
                      w[x + 3 * width] * d[x];
        }
        for (Index x = 0; x < width; ++x) out[x] /= sums[y * width + x];
      }
    }
  }
};

// The guided filter's local fit: three planes of slopes and one of offsets.
inline void fit_guided(const float* map, const float* guide, Index area, float flat, Blur& smooth,
                       float* __restrict scratch, float* __restrict fit) {
  const float* planes[] = {guide, guide + area, guide + 2 * area, map};
  float* means = scratch + area;
  float* moments = means + 4 * area;
  float* next = moments;
  for (int i = 0; i < 4; ++i) smooth(planes[i], means + i * area);
  for (int i = 0; i < 3; ++i)
    for (int j = i; j < 4; ++j, next += area) {
      for (Index at = 0; at < area; ++at) scratch[at] = planes[i][at] * planes[j][at];
      smooth(scratch, next);
      for (Index at = 0; at < area; ++at) next[at] -= means[i * area + at] * means[j * area + at];
    }
  INDEPENDENT_ITERATIONS
  for (Index at = 0; at < area; ++at) {
    const float* m = moments + at;
    const float rr = m[0] + flat;
    const float rg = m[area];
    const float rb = m[2 * area];
    const float ru = m[3 * area];
    const float gg = m[4 * area] + flat;
    const float gb = m[5 * area];
    const float gu = m[6 * area];
    const float bb = m[7 * area] + flat;
    const float bu = m[8 * area];
    const float a = gg * bb - gb * gb;
    const float b = gb * rb - rg * bb;
    const float c = rg * gb - gg * rb;
    const float d = rr * bb - rb * rb;
    const float e = rg * rb - rr * gb;
    const float f = rr * gg - rg * rg;
    const float inverse = 1 / (rr * a + rg * b + rb * c);
    const float red = (a * ru + b * gu + c * bu) * inverse;
    const float green = (b * ru + d * gu + e * bu) * inverse;
    const float blue = (c * ru + e * gu + f * bu) * inverse;
    fit[at] = red;
    fit[area + at] = green;
    fit[2 * area + at] = blue;
    fit[3 * area + at] = means[3 * area + at] - red * means[at] - green * means[area + at] -
                         blue * means[2 * area + at];
  }
}

// `range` holds each image's (low, gain), which stretch it as the guide has been.
inline void refine(const Call& call) {
  const View<float> map(call, 0);
  const View<float> guide(call, 1);
  const View<float> images(call, 2);
  const View<float> range(call, 3);
  const View<float> out(call, 4);
  const Index rounds = call.number("rounds");
  const Index rows = guide.size[2];
  const Index columns = guide.size[3];
  const Index area = rows * columns;
  const Index height = images.size[2];
  const Index width = images.size[3];
  const Index step = images.stride[3];
  const Index plane = images.size[1] == 3 ? images.stride[1] : 0;
  const float contrast = call.number("contrast");
  const float floor = 1 / (1 + std::exp(contrast / 2));
  const float gain = 1 / (1 - 2 * floor);
  const Taps down(rows, height);
  const Taps across(columns, width);
  in_parallel(call, images.size[0], 10 * height * width, [&](Tasks& tasks) {
    ColourSpread spread(call.number("SPREAD_SCALES"), rounds ? rows : 0, columns);
    Blur smooth(call, call.number("GUIDED_WINDOW"), rows, columns);
    Array<float> level(area);
    Array<float> scratch(14 * area + columns * Simd<float>::lanes);
    Array<float> fit(4 * area);
    Array<float> wide(4 * rows * width);
    Array<float> lines(7 * width);
    for (Index b; tasks.next(b);) {
      std::copy_n(&map(b), area, level.data());
      if (rounds) spread(level.data(), &guide(b), rounds, call.number("LIKE_COLOUR"));
      fit_guided(level.data(), &guide(b), area, call.number("GUIDED_FLAT_VARIANCE"), smooth,
                 scratch.data(), fit.data());
      across.along_rows(fit.data(), columns, 1, 4 * rows, columns, wide.data(), width,
                        scratch.data());
      const float low = range(b, 0);
      const float scale = range(b, 1);
      for (Index y = 0; y < height; ++y) {
        float* __restrict f = lines.data();
        float* __restrict to = &out(b, 0, y);
        for (int i = 0; i < 4; ++i)
          down.mix_rows(y, &wide[i * rows * width], width, width, f + i * width);
        const float* from = &images(b, 0, y);
        auto apply = [&](Index along, Index between) {
          INDEPENDENT_ITERATIONS
          for (Index x = 0; x < width; ++x) {
            const float* pixel = from + x * along;
            const float sum = f[x] * (pixel[0] - low) + f[width + x] * (pixel[between] - low) +
                              f[2 * width + x] * (pixel[2 * between] - low);
            const float value = f[3 * width + x] + sum * scale;
            to[x] = value < 0 ? 0 : value > 1 ? 1 : value;
          }
        };
        if (step == 1)
          apply(1, plane);
        else if (step == 3 && plane == 1)
          apply(3, 1);
        else
          apply(step, plane);
        if (contrast > 0)  // the last term hands on NaN
          for (Index x = 0; x < width; ++x)
            to[x] = (1 / (1 + exponential(contrast * (0.5f - to[x]))) - floor) * gain + 0 * to[x];
      }
    }
  });
}
