// What both forms of ADMM are told, and the decisions that a solve to tolerance takes by it.

// The columns of a schedule. The first is τ/‖Y‖, or for `unroll` the factor by which τ drops.
enum Step { THRESHOLD, DROP = THRESHOLD, LAM, RELAXATION };

struct Gap {
  double objective;
  double gap;
  double closable;  // the part of the gap that a smaller τ would close
};

class Settings {
  // How far from diagonal a Gram matrix may be left, in tolerances. Only an iteration that is
  // certified needs Z's norm to be 1 well within the tolerance.
  static constexpr double CERTIFIED_COUPLING = 0.05;
  static constexpr double ROUGH_COUPLING = 0.5;
  static constexpr double MASKED_COUPLING = 0.02;
  static constexpr Index SLOW = 30;  // iterations, after which a problem feels every one's error

  const double tolerance;
  const Index review_period;
  const double first_threshold;
  const double jump;
  const double fade;
  const double low;
  const double high;

 public:
  const bool by_entry;
  const Index limit;
  const double relaxation;

  explicit Settings(const Call& call)
      : tolerance(call.number("tolerance")),
        review_period(call.number("ADMM_REVIEW_PERIOD")),
        first_threshold(call.number("first_threshold")),
        jump(call.number("jump")),
        fade(call.number("fade")),
        low(call.number("low")),
        high(call.number("high")),
        by_entry(call.number("by_entry") != 0),
        limit(call.number("limit")),
        relaxation(call.number("relaxation")) {}

  template <class T>
  double starting_threshold(const View<T>& schedule) const {
    return schedule ? schedule(0, THRESHOLD) : first_threshold;
  }

  bool is_reviewed(Index iteration) const {
    return iteration % review_period == 0 || iteration == limit;
  }

  bool is_within_tolerance(const Gap& gap) const {
    return gap.gap <= gap.objective * (tolerance / (1 + tolerance));
  }

  double next_drop(const Gap& gap, Index done) const {
    const double factor = std::pow(jump, 1 / (1 + done / fade));
    const double share = gap.closable / gap.gap;
    if (share > high) return factor;
    return share < low ? 1 / factor : 1;
  }

  double certified_coupling() const { return CERTIFIED_COUPLING * tolerance; }
  double masked_coupling() const { return MASKED_COUPLING * tolerance; }
  double rough_coupling(Index iteration) const {
    return iteration > SLOW ? 0 : ROUGH_COUPLING * tolerance;
  }
};
