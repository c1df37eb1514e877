// `PixelEvidence` of `vision/features/_evidence.py`, an image at a time, under the same names.

inline float typical(const Plane& values) {
  Plane work(1, ((values.height + 2) / 3) * ((values.width + 2) / 3));
  float* to = work.data();
  for (Index y = 0; y < values.height; y += 3)
    for (Index x = 0; x < values.width; x += 3) *to++ = std::abs(values.row(y)[x]);
  return select(work.data(), work.width) + 0.002f;
}

inline Plane relative(const Plane& values) { return values * (1 / typical(values)); }

inline Plane positive(const Plane& values) {
  return mapped([](float x) { return larger(x, 0.f); }, values);
}

inline Plane polished(const Plane& values) {
  const Plane columns = medians(values, true, 3), none(values.data(), values.height, 1);
  const Plane first =
      with_lines([](float x, float column, float) { return x - column; }, values, columns, none);
  return with_lines([](float x, float, float row) { return x - row; }, first, columns,
                    medians(first, false, 3));
}

inline Plane along(const Plane& values) {
  const auto higher = [](float, float column, float row) { return larger(column, row); };
  return with_lines(higher, values, medians(values, true, 3), medians(values, false, 3));
}

inline Plane valleys(const Plane& values) {
  return relative(negated_peaks<4>(negated_peaks<4>(values)) - values);
}

inline Plane lines(const Plane& values) {
  constexpr int REACH = 4, DIRECTIONS = 8;
  const Plane wide = framed(values, REACH);
  Plane best = values * 0;
  for (int turn = 0; turn < DIRECTIONS; ++turn) {
    const double angle = 3.14159265358979324 * turn / DIRECTIONS;
    Index offsets[REACH];
    for (int k = 0; k < REACH; ++k)
      offsets[k] = std::lround((k + 1) * std::sin(angle)) * wide.width +
                   std::lround((k + 1) * std::cos(angle));
    for (Index y = 0; y < values.height; ++y) {
      const float* __restrict from = wide.row(y + REACH) + REACH;
      float* __restrict to = best.row(y);
      INDEPENDENT_ITERATIONS
      for (Index x = 0; x < values.width; ++x) {
        float sum = from[x];
        for (int k = 0; k < REACH; ++k) sum += from[x + offsets[k]] + from[x - offsets[k]];
        to[x] = turn ? larger(to[x], sum) : sum;
      }
    }
  }
  return positive(relative(best * (1.f / (2 * REACH + 1))));
}

inline Plane slope(const Plane& values, bool down) {
  const Plane wide = framed(values, 1);
  Plane out(values.height, values.width);
  for (Index y = 0, step = down ? wide.width : 1; y < values.height; ++y) {
    const float* __restrict from = wide.row(y + 1) + 1;
    float* __restrict to = out.row(y);
    for (Index x = 0; x < values.width; ++x) to[x] = from[x + step] - from[x - step];
  }
  return out;
}

inline void add_grain_changes(const Plane& residual, std::vector<Plane>& cues) {
  const auto strength = [&](bool down) {
    const Plane sizes =
        mapped([](float x) { return smaller(std::abs(x), 8.f); }, slope(residual, down));
    const Plane small = blurred(resized(sizes, (sizes.height + 3) / 4, (sizes.width + 3) / 4), 1.5);
    return mapped([](float x) { return logarithm(x + 0.1f); }, small);
  };
  const Plane down = strength(true), across = strength(false),
              both[] = {down - across * -1, down - across};
  const double lean =
      -std::accumulate(both[1].data(), both[1].data() + down.area(), 0.0) / down.area();
  const float upright = 1 / (1 + std::exp(-20 * lean));
  const auto change = [upright](float x, float column, float row) {
    return std::abs(x - row - upright * (column - row));
  };
  for (const Plane& each : both) {
    const Plane changes = with_lines(change, each, medians(each, true, 1), medians(each, false, 1));
    cues.push_back(resized(blurred(changes, 1.5) * 10, residual.height, residual.width));
  }
}

inline std::vector<Plane> cues_of(Plane scores, const Plane& half, const Plane& surround) {
  const Plane residual = relative(half - surround), unmarked = polished(residual),
              smooth = blurred(half, 0.6);
  const Plane blots = relative(blurred(polished(polished(half)), 1)),
              spots = relative(blurred(unmarked, 1.3));
  const Plane valley = valleys(smooth), broad = blurred(half, 2.5);
  const auto length = [](float y, float x) { return std::sqrt(y * y + x * x); };
  Plane first[] = {
      scores * 1,
      blurred(scores, 8),
      along(scores),
      positive(spots * -1),
      positive(spots),
      positive(blots * -1),
      positive(blots),
      valley * 1,
      blurred(valley, 3),
      along(valley),
      valleys(smooth * -1),
      lines(valley),
      lines(unmarked * -1),
      along(blurred(magnitude(residual), 1)),
      relative(mapped(length, slope(broad, true), slope(broad, false))),
  };
  std::vector<Plane> cues(std::make_move_iterator(std::begin(first)),
                          std::make_move_iterator(std::end(first)));
  add_grain_changes(residual, cues);
  return cues;
}

// The log odds, and its two slopes.
inline void weigh(const std::vector<Plane>& cues, const View<float>& first,
                  const View<float>& second, const Plane* terms) {
  const Index count = cues.size(), hidden = first.size[0];
  Array<float> logs((count + 1) * STRIP), middle((hidden + 1) * STRIP), last(3 * STRIP);
  std::fill_n(logs.data(), STRIP, 1.f), std::fill_n(middle.data(), STRIP, 1.f);
  for (Index start = 0; start < cues[0].area(); start += STRIP) {
    const Index taken = smaller(STRIP, cues[0].area() - start);
    for (Index k = 0; k < count; ++k) {
      const float* __restrict from = cues[k].data() + start;
      float* __restrict to = &logs[(k + 1) * STRIP];
      for (Index j = 0; j < taken; ++j) to[j] = logarithm(1 + from[j]);
    }
    float* __restrict active = &middle[STRIP], * __restrict level = last.data(), * __restrict score = &logs[STRIP];
    multiply(first.data, first.stride[0], first.stride[1], logs.data(), STRIP, active, STRIP,
             hidden, count + 1, taken);
    for (Index at = 0; at < hidden * STRIP; ++at) active[at] = active[at] < 0 ? 0 : active[at];
    multiply(second.data, second.stride[0], second.stride[1], middle.data(), STRIP, level, STRIP, 3,
             hidden + 1, taken);
    for (Index j = 0; j < taken; ++j)
      level[j] += score[j] + logarithm(score[j] / (score[j] + 0.1f) + 1e-20f);
    for (Index k = 0; k < 3; ++k) std::copy_n(level + k * STRIP, taken, terms[k].data() + start);
  }
}

// Log brightness (B, 1, H, W), with the scores and the last cues at half of that size.
inline void evidence(const Call& call) {
  const View<float> logs(call, 0), scores(call, 1), given(call, 2), first(call, 3),
      second(call, 4), out(call, 5);
  const Index height = logs.size[2], width = logs.size[3], rows = scores.size[2],
              columns = scores.size[3];
  const float midpoint = call.numbers[0];
  in_parallel(call, logs.size[0], 100 * height * width, [&](Tasks& tasks) {
    for (Index b; tasks.next(b);) {
      const Plane tones(&logs(b), height, width);
      const Plane half = resized(tones, rows, columns), rough = blurred(half, 6);
      const float limit = 2 * typical(half - rough);
      const auto clipped = [limit](float x, float y) {
        return smaller(larger(y - x, -limit), limit);
      };
      const Plane surround = rough - blurred(mapped(clipped, half, rough), 6);
      const Plane terms[] = {{rows, columns}, {rows, columns}, {rows, columns}};
      std::vector<Plane> cues = cues_of({&scores(b), rows, columns}, half, surround);
      for (Index k = 0; k < given.size[1]; ++k) cues.emplace_back(&given(b, k), rows, columns);
      weigh(cues, first, second, terms);
      const Plane pixels = blurred(tones, 1) - resized(surround, height, width);
      const auto score = [midpoint, gain = 1 / typical(pixels)](float pixel, float level,
                                                                float tilt, float bend) {
        const float size = logarithm(1 + std::abs(pixel) * gain),
                    odds = level + size * (bend + (pixel < 0 ? -tilt : tilt));
        return midpoint * exponential(smaller(odds, 40.f) / 4) + 0 * odds;
      };
      const auto whole = [&](int k) { return resized(terms[k], height, width); };
      std::copy_n(mapped(score, pixels, whole(0), whole(1), whole(2)).data(), height * width,
                  &out(b));
    }
  });
}
