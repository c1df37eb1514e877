"""One set of properties for every mix of the options of SACOS and ACOS."""

import pytest
import torch
from torch import nn

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos.parts import PursuitLearner

from .mixes import Table, argument_names, error_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchacos.RankWarning", "ignore::torchacos.DataWarning"
)
SHAPES = {"wide": (40, 240), "square": (120, 120), "tall": (200, 100)}
NOISES = 0.002, 0.005, 0.01, 0.02, 0.03  # so that the samples stop at different iterations
SKETCH_SIZE = 18
PADDING = 70
YES = (True,)
OWN = ("own",)
BUILT = {
    "column_rate": (0.5, 1.0),
    "lam": (None, 0.4),
    "energy": (None, 0.9),
    "ridge": (None, 1e-3),
    "rank": (None, 3),
    "sketch": ("gaussian", "rademacher", "sparse", "fft", "rows"),
    "iterations": (None, 10),
    "learn": ((), ("sketch",), ("steps",), ("shrinkage",)),
    "seed": (0, 1),
    "columns": (None, 60, "indices"),
    "max_columns": (None, 70),
    "threshold": (4.0, 6.0),
    "tolerance": (1e-3, 3e-4),
    "max_iterations": (2000, 3000),
    "spectral": ("eigh", "svd", "matmul"),
    "checkpoint": (False, True),
    "center": (False, True),
    "scale": (False, True),
    "trim": (False, True),
    "pursuit": (None, "own"),
    "sampler": (None, "own"),
    "learner": (None, "own"),
    "cutoff": (None, "own"),
}
OF_ACOS = {
    "compression": ("gaussian", "rademacher", "sparse", "fft"),
    "penalty": (None, 0.02),
    "ista_iterations": (None, 120),
}
CALLED = dict.fromkeys(
    ("mask", "valid", "weights", "groups", "sketched", "scores_only"), (False, True)
)
MIXING = BUILT["sketch"][:-1]
CLASHES = [
    {"energy": (0.9,), "ridge": (1e-3,)},
    {"energy": (0.9,), "rank": (3,)},
    {"ridge": (1e-3,), "rank": (3,)},
    {"learn": (("shrinkage",),), "iterations": (None,)},
    {"learn": (("steps",),), "iterations": (None,)},
    {"checkpoint": YES, "iterations": (None,)},
    {"spectral": ("matmul",), "ridge": (None,)},
    {"spectral": ("matmul",), "learn": (("shrinkage",),)},
    {"mask": YES, "sketch": MIXING},
    {"scale": YES, "sketched": YES},
    *({part: OWN, name: BUILT[name][1:]} for part, names in {
        "pursuit": ("lam", "iterations", "tolerance", "max_iterations", "spectral"),
        "sampler": ("column_rate", "columns", "max_columns"),
        "learner": ("energy", "ridge", "rank", "trim"),
        "cutoff": ("threshold",),
    }.items() for name in names),
]  # fmt: skip
TABLES = {
    SACOS: Table({"shape": tuple(SHAPES)} | BUILT | CALLED, CLASHES),
    ACOS: Table({"shape": tuple(SHAPES)} | BUILT | OF_ACOS | CALLED, CLASHES),
}
MIXES = [
    pytest.param(kind, mix, id=f"{kind.__name__}:{table.label(mix)}")
    for kind, table in TABLES.items()
    for mix in table.mixes()
]


class Wrapped(nn.Module):
    """A pursuit that is none of ours, and returns L alone."""

    def __init__(self):
        super().__init__()
        self.inner = OutlierPursuit(lam=0.4, iterations=12)

    def forward(self, matrix, mask=None):
        return self.inner(matrix, mask).low_rank


def build(kind, mix):
    own = {
        "pursuit": Wrapped(),
        "sampler": lambda n2, seed, device: torch.arange(10, 80, device=device),
        "learner": lambda pursuit, sample: PursuitLearner(rank=3)(pursuit, sample),
        "cutoff": lambda scores, exact: scores.nan_to_num(0).amax(-1, keepdim=True) / 20,
        "columns": range(15, 85),
    }
    options = {name: mix[name] for name in BUILT | OF_ACOS if name in mix}
    options |= {name: own[name] for name in own if mix[name] in ("own", "indices")}
    options = {name: each for name, each in options.items() if each is not None or name not in own}
    if options.get("sampler") and options["column_rate"] == BUILT["column_rate"][0]:
        del options["column_rate"]
    sizes = SHAPES[mix["shape"]][0], SKETCH_SIZE, *[0.7] * (kind is ACOS)
    return kind(*sizes, **options)


class Scene:
    """Five matrices, with padding after their own columns, and the arguments of a call."""

    def __init__(self, mix):
        rows, self.width = SHAPES[mix["shape"]]
        planted = [
            planted_matrix(rows, self.width, 2, 4, noise=noise, seed=seed)
            for seed, noise in enumerate(NOISES)
        ]
        self.mix = mix
        self.matrix = torch.stack([each.matrix for each in planted])
        self.outliers = torch.stack([each.outliers for each in planted])
        if mix["scale"]:
            self.matrix *= torch.logspace(0, 3, rows)[:, None]
        if mix["center"]:
            self.matrix += 20 * self.matrix.std(2, keepdim=True)
        self.by_entry, self.by_column = {}, {}
        if mix["valid"]:
            self.matrix = nn.functional.pad(self.matrix, (0, PADDING))
            self.by_column["valid"] = (torch.arange(self.width + PADDING) < self.width).expand(
                5, -1
            )
        if mix["mask"]:
            self.by_entry["mask"] = torch.rand(self.matrix.shape) < 0.93
        if mix["weights"]:
            self.by_column["weights"] = 0.7 + 0.3 * torch.rand(self.matrix[:, 0].shape)

    def with_junk(self):
        """NaN or large numbers wherever the contents must not matter."""
        junk = 1e3 * torch.randn_like(self.matrix)
        junk[..., ::2] = torch.nan
        seen = self.by_entry.get("mask", True) & (torch.arange(junk.shape[2]) < self.width)
        return self.matrix.where(seen, junk)

    def arguments(self, samples=slice(None), width=None):
        own = {
            name: each[samples][..., :width]
            for name, each in (self.by_entry | self.by_column).items()
        }
        if self.mix["groups"]:
            own["groups"] = torch.arange(width or self.matrix.shape[2]) // 2
        return own

    def call(self, detector, matrix, samples=slice(None), width=None):
        matrix, arguments = matrix[samples][..., :width], self.arguments(samples, width)
        if self.mix["sketched"] and self.mix["mask"]:
            matrix, arguments["mask"] = (
                each[..., detector.rows, :] for each in (matrix, arguments["mask"])
            )
        elif self.mix["sketched"]:
            matrix = detector.sketcher().phi() @ matrix
        return detector(
            matrix, **arguments, sketched=self.mix["sketched"], scores_only=self.mix["scores_only"]
        )


def assert_agree(found, expected, within):
    assert error_of(found.scores.view_as(expected.scores), expected.scores) < within
    if hasattr(expected, "outliers"):
        assert (found.outliers != expected.outliers).float().mean() < 0.02


@pytest.mark.parametrize(("kind", "mix"), MIXES)
@torch.no_grad()
def test_the_properties(kind, mix, monkeypatch):
    detector, scene = build(kind, mix), Scene(mix)
    within = 0.02 if kind is SACOS else 0.1  # a LASSO stops far sooner
    found = scene.call(detector, scene.matrix)

    scores, padding = found.scores[:, : scene.width], found.scores[:, scene.width :]
    outliers = scene.outliers
    if mix["groups"]:
        outliers = outliers.view(5, -1, 2).any(2).repeat_interleave(2, 1)
    assert found.scores.isfinite().all() and not padding.any()
    is_above = scores[:, :, None] > scores[:, None]
    pairs = outliers[:, :, None] & ~outliers[:, None]
    assert is_above[pairs].float().mean() > (0.97 if kind is SACOS else 0.7), "far from the planted"
    assert mix["scores_only"] or not found.outliers[:, scene.width :].any()

    alone = scene.call(detector, scene.matrix, slice(3, 4))
    assert error_of(alone.scores, found.scores[3:4]) < within, "the batch matters"
    if mix["mask"] or mix["valid"]:
        assert_agree(scene.call(detector, scene.with_junk()), found, 1e-6)
    if mix["valid"] and kind is SACOS:  # the A of ACOS has a column for each, padding too
        unpadded = scene.call(detector, scene.matrix, width=scene.width)
        assert error_of(unpadded.scores, scores) < within, "the amount of padding matters"

    if not (mix["sketched"] or mix["scores_only"]):
        matrix, arguments = scene.with_junk()[3], scene.arguments(3)
        for source in (matrix, iter(matrix.split(37, 1))):
            streamed = detector.stream(source, **arguments, chunk_columns=50, progress=False)
            assert_agree(streamed, alone, within)
        if kind is SACOS and not mix["groups"]:
            scorer = detector.fit(matrix, **arguments)
            fitted = scorer(scene.matrix[3], arguments.get("mask"))
            assert error_of(fitted.scores[None], alone.scores) < within, "fit differs"

    monkeypatch.setenv("TORCHACOS_KERNELS", "off")
    assert_agree(scene.call(detector, scene.matrix), found, within)


@pytest.mark.parametrize(
    ("mix", "names"), TABLES[SACOS].refusals(), ids=lambda each: str(each)[:30]
)
def test_a_mix_with_no_meaning_is_refused_by_name(mix, names):
    mix = mix | {"iterations": 10} if "learn" in names and "spectral" in names else mix
    with pytest.raises(ValueError, match=names):
        scene = Scene(mix)
        detector = build(SACOS, mix)
        detector(
            scene.matrix[:, :SKETCH_SIZE] if mix["sketched"] else scene.matrix,
            **scene.arguments(),
            sketched=mix["sketched"],
        )


@pytest.mark.parametrize("kind", TABLES)
def test_every_option_is_in_the_table(kind):
    sizes = {
        "in_features",
        "sketch_size",
        "measurements",
        "matrix",
        "source",
        "chunk_columns",
        "progress",
    }
    names = argument_names(kind, kind.forward, kind.stream, kind.fit)
    assert names - sizes <= TABLES[kind].options.keys()
