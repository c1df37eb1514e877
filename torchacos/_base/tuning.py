"""The tuned constants that kernels share with plain torch. Each stands here and nowhere else.

C++ is handed them with every call, and asks for them by these names. Triton imports them. The
shipped weights were fitted with those under "Images", so a change there needs a new fit.
"""

from typing import NamedTuple

# Rounding and robust statistics

ROUNDING = 1e-5  # below this share of the largest, a singular value or residual is float32 rounding
MAD_TO_DEVIATION = 1.4826  # a normal distribution's deviation over its median absolute deviation

# ADMM


class AdmmTuning(NamedTuple):
    """How τ moves when a solver runs to tolerance."""

    first_threshold: float  # τ/‖Y‖
    relaxation: float  # α
    jump: float  # the factor by which τ may move at each review
    fade: float  # the iterations over which the jump's logarithm halves
    low: float  # τ rises if the share of the gap that it can close is under this,
    high: float  # and falls if that share is over this


BY_COLUMN = AdmmTuning(
    first_threshold=0.045, relaxation=1.6, jump=1.5, fade=30.0, low=1 / 3, high=2 / 3
)
# Missing entries move by about τ in an iteration, so τ starts higher, and steps are longer.
BY_MASKED_COLUMN = AdmmTuning(
    first_threshold=0.1, relaxation=1.8, jump=1.5, fade=30.0, low=0.2, high=0.5
)
BY_ENTRY = AdmmTuning(first_threshold=0.03, relaxation=1.6, jump=1.5, fade=30.0, low=0.06, high=0.2)
ADMM_REVIEW_PERIOD = 2  # iterations between two looks at the duality gap
ABSENT_LOW_RANK = 1e-10  # ‖L/τ‖², under which L is only the rounding of X − Z
MAX_DEFAULT_LAM = 0.75  # from λ = 1 on, no column is an outlier


def admm_tuning(by_entry: bool, is_masked: bool) -> AdmmTuning:
    if by_entry:
        return BY_ENTRY
    return BY_MASKED_COLUMN if is_masked else BY_COLUMN


# ISTA. The last move bounds how far the optimality conditions are from holding, as a share of t.

ISTA_TOLERANCE = 0.02
ISTA_UNROLLED_TOLERANCE = 0.1
ISTA_REVIEW_PERIOD = 4  # iterations
ISTA_FIRST_PENALTY = 0.25  # as a share of the t that gives all zeros
ISTA_SETTLED_MOVE = 0.3  # as a share of t, under which t falls
ISTA_PENALTY_FALL = 0.5  # the factor by which it does
ISTA_MOMENTUM_DELAY = 3  # β is k / (k + this), k iterations after a restart

# The rank

MIN_SINGULAR_GAP = 2.0  # singular values this far apart belong to different things
DISTINCT_EIGENVALUES = 1e-13  # of the largest: a cut between nearer ones has no derivative
NOISE_QUANTILE = 0.25  # of the lengths of C's columns, which an inlier's noise has

# Empty, padded, repeated and long columns

LONGEST_COLUMN = 30.0  # times the median length
MIN_COHERENCE = 1.4  # squared cosines over those of random columns, from which there is structure
MIN_SINE_FROM_REPEAT = 1e-3  # under which a column is the repeated one, rescaled
MAX_REPEAT_SIZE = 30.0  # over the median column's, past which a repeat is a fill value
MIN_PADDING_RESIDUAL = 1e-6  # squared, under which a subspace already holds the constant column

# An offset, or a few large features, that dominate the columns

INSPECTED_COLUMNS = 15
INSPECTION_START = 0.3  # as a share of the sample
INSPECTION_STRIDE = 0.618034  # near the golden ratio, to spread over a grid's rows and columns
MIN_VARIED_SHARE = 0.06  # of a column, under which the rest is lost to the solver's tolerance
MIN_VARIED_SHARE_BY_ENERGY = 0.01  # for photographs, whose offset is larger and does no harm

# The refit of an exact subspace

NEAR_SINE = 0.1  # of the widest angle at which a column is near the subspace
NEAREST_QUANTILE = 0.1  # of the sines,
NEAREST_MULTIPLE = 4.0  # and the multiple of it up to which columns are refitted
CLEAR_EIGENVALUE = 100.0  # times rounding, from which a direction is surely there
SOLVED_SINE = 5  # times the tolerance: what the solver may leave of an exact inlier
LONE_LEVERAGE = 0.9999  # from which a column holds a direction alone

# Missing entries

MISSING_RIDGE = 1e-10  # in float64: it settles the entries that too few observations leave free

# Robust regression

HALF_WEIGHT = 1.5  # an entry counts half at this many times its column's median residual,
HALF_WEIGHT_NOISE = 2.5  # or at this many deviations of the noise, if that is more

# Clustered outliers

CLUSTER_STARTS = 48  # directions that are tried, at most a GPU's strip of 64
CLUSTER_START_SPREAD = 0.9  # the root of the share of the longest columns that they start from
CLUSTER_ROUNDS = 12
CLUSTER_MAJORITY = 0.6  # of whitened normal data lie within 0.84 of zero along any direction
UNUSED_DIRECTION = 0.15  # where they lie within this, the direction is a cluster's
CLUSTER_MULTIPLE = 5.0  # a member lies this many times as far out as that majority,
MIN_CLUSTER_COORDINATE = 0.2  # and at least this far
MIN_COLUMNS_PER_DIRECTION = 6

# Images

RED_LUMA = 0.299  # ITU-R BT.601
GREEN_LUMA = 0.587
BLUE_LUMA = 0.114
BLUR_REACH = 2.5  # in σ
FLAT_RANGE = 1e-4  # of an image's largest value, under which its range is rounding
LIKE_COLOUR = 0.06  # the RGB distance at which a neighbour's weight has fallen by e
GUIDED_WINDOW = 1.0  # the guided filter's σ, in pixels
GUIDED_FLAT_VARIANCE = 1e-3  # which that filter ignores
SPREAD_SCALES = 3  # neighbours lie 1, 3, 7, ... pixels away

# Images: the cues of `defects`. Blurs are σ in pixels, at half the image's size.

CUE_FLOOR = 0.002  # of a median size, in log brightness
CUE_MEDIAN_STEP = 3  # medians are of every third pixel
SURROUND_BLUR = 6.0
SURROUND_LIMIT = 2.0  # median sizes, past which a defect does not darken its own surround
PIXEL_BLUR = 1.0  # at full size
BLOT_BLUR = 1.0
SPOT_BLUR = 1.3
VALLEY_BLUR = 0.6
WIDE_VALLEY_BLUR = 3.0
WIDE_SCORE_BLUR = 8.0
ROUGHNESS_BLUR = 1.0
EDGE_BLUR = 2.5
VALLEY_REACH = 4  # pixels
LINE_REACH = 4
LINE_DIRECTIONS = 8
GRAIN_CELL = 4  # pixels
GRAIN_BLUR = 1.5  # in those cells
MAX_GRAIN_SLOPE = 8.0
GRAIN_FLOOR = 0.1
GRAIN_GAIN = 10.0
UPRIGHT_STEEPNESS = 20.0  # of the choice between tool marks that run down and across
SCORE_KNEE = 0.1  # the log score under which the odds of a defect fall to zero
MIN_ODDS = 1e-20
MAX_LOG_ODDS = 40.0
ODDS_ROOT = 4.0  # a pixel's score is this root of its odds
