// `PixelEvidence` of `vision/features/_evidence.py`, an image at a time, under the same names.

class Evidence {
  // Loops over these are unrolled. `cpu/images.py` refuses a call if `tuning.py` has others.
  static constexpr int LINE_REACH = 4;
  static constexpr int VALLEY_REACH = 4;
  enum Term { LEVEL, TILT, BEND, TERMS };

  const Call& call;
  const Index median_step;

  Plane blur(const Plane& values, const char* sigma) const {
    return blurred(call, values, call.number(sigma));
  }

  float median_size(const Plane& values) const {
    Plane sizes(1, parts_of(values.height, median_step) * parts_of(values.width, median_step));
    float* to = sizes.data();
    for (Index y = 0; y < values.height; y += median_step)
      for (Index x = 0; x < values.width; x += median_step) *to++ = std::abs(values.row(y)[x]);
    return select(sizes.data(), sizes.width) + float(call.number("CUE_FLOOR"));
  }

  Plane relative(const Plane& values) const { return values * (1 / median_size(values)); }

  static Plane positive(const Plane& values) {
    return mapped([](float x) { return larger(x, 0.f); }, values);
  }

  Plane polished(const Plane& values) const {
    const auto less_column = [](float x, float column, float) { return x - column; };
    const auto less_row = [](float x, float, float row) { return x - row; };
    const Plane columns = medians(values, true, median_step);
    const Plane unused_rows(values.data(), values.height, 1);
    const Plane first = with_lines(less_column, values, columns, unused_rows);
    return with_lines(less_row, first, columns, medians(first, false, median_step));
  }

  Plane along(const Plane& values) const {
    const auto higher = [](float, float column, float row) { return larger(column, row); };
    return with_lines(higher, values, medians(values, true, median_step),
                      medians(values, false, median_step));
  }

  Plane valleys(const Plane& values) const {
    return relative(negated_peaks<VALLEY_REACH>(negated_peaks<VALLEY_REACH>(values)) - values);
  }

  Plane lines(const Plane& values) const {
    constexpr double PI = 3.14159265358979324;
    const int directions = call.number("LINE_DIRECTIONS");
    const Plane wide = framed(values, LINE_REACH);
    Plane best = values * 0;
    for (int turn = 0; turn < directions; ++turn) {
      const double angle = PI * turn / directions;
      Index offsets[LINE_REACH];
      for (int k = 0; k < LINE_REACH; ++k)
        offsets[k] = std::lround((k + 1) * std::sin(angle)) * wide.width +
                     std::lround((k + 1) * std::cos(angle));
      for (Index y = 0; y < values.height; ++y) {
        const float* __restrict from = wide.row(y + LINE_REACH) + LINE_REACH;
        float* __restrict to = best.row(y);
        INDEPENDENT_ITERATIONS
        for (Index x = 0; x < values.width; ++x) {
          float sum = from[x];
          for (int k = 0; k < LINE_REACH; ++k) sum += from[x + offsets[k]] + from[x - offsets[k]];
          to[x] = turn ? larger(to[x], sum) : sum;
        }
      }
    }
    return positive(relative(best * (1.f / (2 * LINE_REACH + 1))));
  }

  static Plane slope(const Plane& values, bool down) {
    const Plane wide = framed(values, 1);
    const Index step = down ? wide.width : 1;
    Plane out(values.height, values.width);
    for (Index y = 0; y < values.height; ++y) {
      const float* __restrict from = wide.row(y + 1) + 1;
      float* __restrict to = out.row(y);
      for (Index x = 0; x < values.width; ++x) to[x] = from[x + step] - from[x - step];
    }
    return out;
  }

  Plane log_grain(const Plane& residual, bool down) const {
    const float steepest = call.number("MAX_GRAIN_SLOPE");
    const float floor = call.number("GRAIN_FLOOR");
    const Index cell = call.number("GRAIN_CELL");
    const Plane sizes = mapped([steepest](float x) { return smaller(std::abs(x), steepest); },
                               slope(residual, down));
    const Plane cells = resized(sizes, parts_of(sizes.height, cell), parts_of(sizes.width, cell));
    return mapped([floor](float x) { return logarithm(x + floor); }, blur(cells, "GRAIN_BLUR"));
  }

  void add_grain_changes(const Plane& residual, std::vector<Plane>& cues) const {
    const Plane down = log_grain(residual, true);
    const Plane across = log_grain(residual, false);
    const Plane strength = down - across * -1;
    const Plane direction = down - across;
    const double lean =
        -std::accumulate(direction.data(), direction.data() + down.area(), 0.0) / down.area();
    const float upright = 1 / (1 + std::exp(-call.number("UPRIGHT_STEEPNESS") * lean));
    const auto change = [upright](float x, float column, float row) {
      return std::abs(x - row - upright * (column - row));
    };
    for (const Plane* each : {&strength, &direction}) {
      const Plane changes =
          with_lines(change, *each, medians(*each, true, 1), medians(*each, false, 1));
      cues.push_back(resized(blur(changes, "GRAIN_BLUR") * call.number("GRAIN_GAIN"),
                             residual.height, residual.width));
    }
  }

  Plane surround_of(const Plane& half) const {
    const Plane rough = blur(half, "SURROUND_BLUR");
    const float limit = call.number("SURROUND_LIMIT") * median_size(half - rough);
    const auto clipped = [limit](float x, float y) {
      return smaller(larger(y - x, -limit), limit);
    };
    return rough - blur(mapped(clipped, half, rough), "SURROUND_BLUR");
  }

  std::vector<Plane> cues_of(Plane scores, const Plane& half, const Plane& surround) const {
    const Plane residual = relative(half - surround);
    const Plane unmarked = polished(residual);
    const Plane smooth = blur(half, "VALLEY_BLUR");
    const Plane blots = relative(blur(polished(polished(half)), "BLOT_BLUR"));
    const Plane spots = relative(blur(unmarked, "SPOT_BLUR"));
    const Plane valley = valleys(smooth);
    const Plane broad = blur(half, "EDGE_BLUR");
    const auto length = [](float y, float x) { return std::sqrt(y * y + x * x); };
    Plane first[] = {
        scores * 1,
        blur(scores, "WIDE_SCORE_BLUR"),
        along(scores),
        positive(spots * -1),
        positive(spots),
        positive(blots * -1),
        positive(blots),
        valley * 1,
        blur(valley, "WIDE_VALLEY_BLUR"),
        along(valley),
        valleys(smooth * -1),
        lines(valley),
        lines(unmarked * -1),
        along(blur(magnitude(residual), "ROUGHNESS_BLUR")),
        relative(mapped(length, slope(broad, true), slope(broad, false))),
    };
    std::vector<Plane> cues(std::make_move_iterator(std::begin(first)),
                            std::make_move_iterator(std::end(first)));
    add_grain_changes(residual, cues);
    return cues;
  }

  // The log odds, and its two slopes. The first row of a layer's input is 1, for its bias.
  void weigh(const std::vector<Plane>& cues, const Plane* terms) const {
    const View<float> first(call, 3);
    const View<float> second(call, 4);
    const float knee = call.number("SCORE_KNEE");
    const float min_odds = call.number("MIN_ODDS");
    const Index count = cues.size();
    const Index hidden = first.size[0];
    Array<float> logs((count + 1) * STRIP);
    Array<float> middle((hidden + 1) * STRIP);
    Array<float> last(TERMS * STRIP);
    std::fill_n(logs.data(), STRIP, 1.f);
    std::fill_n(middle.data(), STRIP, 1.f);
    for (Index start = 0; start < cues[0].area(); start += STRIP) {
      const Index taken = smaller(STRIP, cues[0].area() - start);
      for (Index k = 0; k < count; ++k) {
        const float* __restrict from = cues[k].data() + start;
        float* __restrict to = &logs[(k + 1) * STRIP];
        for (Index j = 0; j < taken; ++j) to[j] = logarithm(1 + from[j]);
      }
      float* __restrict active = &middle[STRIP];
      float* __restrict level = last.data();
      const float* __restrict score = &logs[STRIP];
      multiply(first.data, first.stride[0], first.stride[1], logs.data(), STRIP, active, STRIP,
               hidden, count + 1, taken);
      for (Index at = 0; at < hidden * STRIP; ++at) active[at] = active[at] < 0 ? 0 : active[at];
      multiply(second.data, second.stride[0], second.stride[1], middle.data(), STRIP, level, STRIP,
               TERMS, hidden + 1, taken);
      for (Index j = 0; j < taken; ++j)
        level[j] += score[j] + logarithm(score[j] / (score[j] + knee) + min_odds);
      for (Index k = 0; k < TERMS; ++k)
        std::copy_n(level + k * STRIP, taken, terms[k].data() + start);
    }
  }

 public:
  explicit Evidence(const Call& given) : call(given), median_step(call.number("CUE_MEDIAN_STEP")) {}

  // From log brightness (B, 1, H, W), with the scores and the last cues at half of that size.
  void score(Index b) const {
    const View<float> logs(call, 0);
    const View<float> scores(call, 1);
    const View<float> given(call, 2);
    const View<float> out(call, 5);
    const Index height = logs.size[2];
    const Index width = logs.size[3];
    const Index rows = scores.size[2];
    const Index columns = scores.size[3];
    const Plane tones(&logs(b), height, width);
    const Plane half = resized(tones, rows, columns);
    const Plane surround = surround_of(half);
    const Plane terms[TERMS] = {{rows, columns}, {rows, columns}, {rows, columns}};
    std::vector<Plane> cues = cues_of({&scores(b), rows, columns}, half, surround);
    for (Index k = 0; k < given.size[1]; ++k) cues.emplace_back(&given(b, k), rows, columns);
    weigh(cues, terms);

    const Plane pixels = blur(tones, "PIXEL_BLUR") - resized(surround, height, width);
    const float midpoint = call.number("midpoint");
    const float gain = 1 / median_size(pixels);
    const float max_log_odds = call.number("MAX_LOG_ODDS");
    const float power = 1 / call.number("ODDS_ROOT");
    const auto score_of = [=](float pixel, float level, float tilt, float bend) {
      const float size = logarithm(1 + std::abs(pixel) * gain);
      const float log_odds = level + size * (bend + (pixel < 0 ? -tilt : tilt));
      const float zero_or_nan = 0 * log_odds;
      return midpoint * exponential(smaller(log_odds, max_log_odds) * power) + zero_or_nan;
    };
    const auto enlarged = [&](Term term) { return resized(terms[term], height, width); };
    std::copy_n(mapped(score_of, pixels, enlarged(LEVEL), enlarged(TILT), enlarged(BEND)).data(),
                height * width, &out(b));
  }
};

inline void evidence(const Call& call) {
  const View<float> logs(call, 0);
  const Evidence evidence(call);
  in_parallel(call, logs.size[0], 100 * logs.size[2] * logs.size[3], [&](Tasks& tasks) {
    for (Index b; tasks.next(b);) evidence.score(b);
  });
}
