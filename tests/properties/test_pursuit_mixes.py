"""One set of properties for every mix of the options of the two pursuits."""

import pytest
import torch
from torch import nn

from torchacos import OutlierPursuit, PrincipalComponentPursuit
from torchacos.functional import column_threshold, soft_threshold

from .mixes import Table, argument_names, error_of

pytestmark = pytest.mark.filterwarnings("ignore::torchacos.RankWarning")
SHAPES = {"wide": (30, 120), "square": (100, 100), "tall": (130, 32)}
NOISES = 0.002, 0.005, 0.01, 0.015, 0.02  # so that the samples stop at different iterations
DEPTH = 30
YES = (True,)
BUILT = {
    "lam": (None, "built", "by sample"),
    "iterations": (None, DEPTH),
    "learn": ((), ("steps",), ("shrinkage",)),
    "tolerance": (1e-3, 3e-4),
    "max_iterations": (2000, 3000),
    "spectral": ("eigh", "svd", "matmul"),
    "checkpoint": (False, True),
    "prox": (None, "one", "each"),
}
OF_PCP = {
    "noise": (None, "auto", 0.02),
    "columns": (None, 28),
    "rows": (None, 28),
    "seed": (0, 1),
    "center": (False, True),
    "certify": (None, False, True),
}
GIVEN = dict.fromkeys(("mask", "thresholds", "complex", "huge"), (False, True))
CLASHES = [
    *(
        {name: (BUILT | GIVEN)[name][1:], "iterations": (None,)}
        for name in ("learn", "checkpoint", "prox", "thresholds")
    ),
    {"learn": (("shrinkage",),), "spectral": ("matmul",)},
]
TABLES = {
    OutlierPursuit: Table(
        {"shape": tuple(SHAPES)}
        | BUILT
        | GIVEN
        | {"valid": (False, True), "screened": (False, True)},
        CLASHES,
    ),
    PrincipalComponentPursuit: Table(
        {"shape": tuple(SHAPES)} | BUILT | OF_PCP | GIVEN,
        CLASHES
        + [
            {"complex": YES, name: OF_PCP[name][1:]}
            for name in ("noise", "columns", "rows", "center")
        ],
    ),
}
MIXES = [
    pytest.param(kind, mix, id=f"{kind.__name__}:{table.label(mix)}")
    for kind, table in TABLES.items()
    for mix in table.mixes()
]


class Classic(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.shrink = column_threshold if kind is OutlierPursuit else soft_threshold

    def forward(self, values, threshold):
        return self.shrink(values, threshold)


class Scene:
    def __init__(self, kind, mix):
        self.kind, self.mix = kind, mix
        rows, columns = SHAPES[mix["shape"]]
        if rows == columns and (mix["spectral"] != "eigh" or mix["complex"]):
            rows = columns = 56  # these routes are slow, and are the same at any size
        dtype = torch.complex64 if mix["complex"] else torch.float32

        def normal(*shape):
            return torch.randn(5, *shape, dtype=dtype)

        weights = nn.functional.normalize(normal(2, columns), dim=1)
        self.low_rank = nn.functional.normalize(normal(rows, 2), dim=2) @ weights
        is_by_column = kind is OutlierPursuit
        wrong = (
            (torch.arange(columns) % 20 == 3)
            if is_by_column
            else torch.rand(5, rows, columns) < 0.03
        )
        self.sound = ~wrong if is_by_column else torch.tensor(True)
        self.matrix = self.low_rank + (1 if is_by_column else 4) * wrong * normal(rows, columns)
        self.matrix += torch.tensor(NOISES)[:, None, None] * normal(rows, columns)
        if mix["huge"] and not mix.get("screened"):
            self.matrix[:, : 1 if not is_by_column else None, 3] = 1e7
        if mix.get("center"):
            self.matrix, self.low_rank = self.matrix + 30, self.low_rank + 30
        self.seen = torch.ones(5, rows, columns, dtype=torch.bool)
        self.arguments = {}
        if mix["mask"]:
            self.seen = self.arguments["mask"] = torch.rand(5, rows, columns) < 0.93
        if mix.get("valid"):
            valid = self.arguments["valid"] = (torch.arange(columns) < columns - 5).expand(5, -1)
            self.seen, self.sound = self.seen & valid[:, None], self.sound & valid[0]
        seen_columns = mix.get("columns") or columns
        self.lam = 0.55 if is_by_column else max(rows, seen_columns) ** -0.5
        if mix["lam"] == "by sample":
            self.arguments["lam"] = self.lam * torch.linspace(1, 1.1, 5)
        if mix["thresholds"]:
            first = torch.linspace(8, 12, 5)[:, None]
            self.arguments["thresholds"] = first * (0.75 ** torch.arange(DEPTH)).clamp_min(0.02)

    def build(self):
        options = {name: self.mix[name] for name in BUILT | OF_PCP if name in self.mix}
        options["lam"] = self.lam if options["lam"] == "built" else None
        proxes = {"one": Classic(self.kind), "each": [Classic(self.kind)] * DEPTH}
        prox = options.pop("prox")
        return self.kind(**options | ({"prox": proxes[prox]} if prox else {}))

    def call(self, pursuit, matrix, samples=slice(None)):
        arguments = {name: each[samples] for name, each in self.arguments.items()}
        arguments |= {"screened": True} if self.mix.get("screened") else {}
        return pursuit(matrix[samples], **arguments)


@pytest.mark.parametrize(("kind", "mix"), MIXES)
@torch.no_grad()
def test_the_properties(kind, mix, monkeypatch):
    scene = Scene(kind, mix)
    pursuit = scene.build()
    found = scene.call(pursuit, scene.matrix)
    offset = 30 * mix.get("center", 0)

    def error(low_rank, expected):
        return error_of((low_rank - offset) * scene.sound, (expected - offset) * scene.sound)

    assert all(each.isfinite().all() for each in vars(found).values())
    assert found.converged.all() or mix["iterations"]
    # The median of a row of low rank is not in its span, and a sample of 28 knows little.
    is_rough = mix.get("center") or mix.get("columns") or mix.get("rows")
    assert error(found.low_rank, scene.low_rank) < (0.3 if is_rough else 0.12), (
        "far from the planted"
    )
    assert not found.sparse[~scene.seen].any()

    alone = scene.call(pursuit, scene.matrix, slice(3, 4))
    assert error(alone.low_rank, found.low_rank[3:4]) < 5e-3, "the batch matters"
    if not scene.seen.all():
        with_junk = scene.call(pursuit, scene.matrix.where(scene.seen, torch.nan))
        torch.testing.assert_close(vars(with_junk), vars(found))
    if mix["iterations"] and not (mix.get("valid") or mix.get("screened")):
        last = pursuit.iterates(scene.matrix, **scene.arguments)[-1]
        assert error(last.low_rank, found.low_rank) < 1e-3, "the last iterate differs"

    monkeypatch.setenv("TORCHACOS_KERNELS", "off")
    assert error(scene.call(pursuit, scene.matrix).low_rank, found.low_rank) < 5e-3


@pytest.mark.parametrize(
    ("mix", "names"), TABLES[PrincipalComponentPursuit].refusals(), ids=lambda each: str(each)[:30]
)
def test_a_mix_with_no_meaning_is_refused_by_name(mix, names):
    scene = Scene(PrincipalComponentPursuit, mix)
    with pytest.raises(ValueError, match=names):
        scene.call(scene.build(), scene.matrix)


@pytest.mark.parametrize("kind", TABLES)
def test_every_option_is_in_the_table(kind):
    names = argument_names(kind, kind.forward, kind.iterates)
    assert names - {"matrix"} <= TABLES[kind].options.keys()
