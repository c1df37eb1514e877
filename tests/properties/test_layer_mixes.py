"""One set of properties for every mix of the layers' options."""

import pytest
import torch

from torchacos import planted_matrix
from torchacos.vision import LowRankFilter, OutlierAttention

from .mixes import Table, argument_names, error_of

PLACES = {"wide": (24, 160), "square": (64, 64), "tall": (120, 48)}  # channels, and places
SHARED = {
    "sketch_size": (None, 12),
    "columns": (128, 40),
    "iterations": (4, 7),
    "learn": (("steps", "sketch"), (), ("shrinkage",)),
    "ridge": (0.01, 0.003),
    "spectral": ("eigh", "svd", "matmul"),
    "seed": (0, 1),
    "prefix_tokens": (0, 2),
    "channels_last": (False, True),
}
GIVEN = {"shape": tuple(PLACES), "form": ("map", "video", "tokens"), "valid": (False, True)}
CLASHES = [{"learn": (("shrinkage",),), "spectral": ("matmul",)}]
TABLES = {
    OutlierAttention: Table(SHARED | {"residual": (False, True)} | GIVEN, CLASHES),
    LowRankFilter: Table(SHARED | {"rank": (None, 2)} | GIVEN, CLASHES),
}
MIXES = [
    pytest.param(kind, mix, id=f"{kind.__name__}:{table.label(mix)}")
    for kind, table in TABLES.items()
    for mix in table.mixes()
]


def laid_out(matrix, mix):
    """(B, C, n) as the layer takes it."""
    if mix["form"] == "tokens":
        return torch.nn.functional.pad(matrix.mT, (0, 0, mix["prefix_tokens"], 0), value=9.0)
    features = matrix.unflatten(2, (-1, 4) if mix["form"] == "map" else (-1, 2, 4))
    return features.movedim(1, -1) if mix["channels_last"] else features


def as_matrix(features, mix):
    if mix["form"] == "tokens":
        return features[:, mix["prefix_tokens"] :].mT
    return (features.movedim(-1, 1) if mix["channels_last"] else features).flatten(2)


@pytest.mark.parametrize(("kind", "mix"), MIXES)
def test_the_properties(kind, mix, monkeypatch):
    channels, count = PLACES[mix["shape"]]
    planted = planted_matrix(channels, count, 2, 3, noise=0.02, batch=5)
    layer = kind(channels, **{name: value for name, value in mix.items() if name not in GIVEN})
    for weights in layer.parameters(recurse=False):
        weights.data.normal_(0, 0.3)

    def run(matrix, method=layer):
        """The result and the gradient, at the places that are no padding."""
        leaf = matrix.clone().requires_grad_()
        is_real = (torch.arange(leaf.shape[2]) < count).expand(len(leaf), 1, -1)
        valid = None
        if leaf.shape[2] > count:
            valid = laid_out(is_real.float(), mix).bool()
        result = method(laid_out(leaf, mix), valid=valid)
        if method is not layer:
            return result.flatten(1)[:, -leaf.shape[2] :][:, :count]
        result = as_matrix(result, mix)[..., :count]
        result.square().sum().backward()
        return torch.cat([result.detach(), leaf.grad[..., :count]], 1)

    padding = torch.full((5, channels, 16 * mix["valid"]), torch.nan)
    padded = torch.cat([planted.matrix, padding], 2)
    found = run(padded)
    assert found.isfinite().all()
    assert all(each.grad.isfinite().all() for each in layer.parameters())
    scores = run(padded, layer.scores)
    is_above = scores[:, :, None] > scores[:, None]
    pairs = planted.outliers[:, :, None] & ~planted.outliers[:, None]
    assert is_above[pairs].float().mean() > 0.95, "far from the planted"
    assert error_of(run(padded[3:4]), found[3:4]) < 2e-3, "the batch matters"
    assert error_of(run(planted.matrix), found) < 2e-3, "the padding matters"
    monkeypatch.setenv("TORCHACOS_KERNELS", "off")
    assert error_of(run(padded), found) < 2e-3


@pytest.mark.parametrize("kind", TABLES)
def test_every_option_is_in_the_table(kind):
    names = argument_names(kind, kind.forward) - {"channels", "features"}
    assert names <= TABLES[kind].options.keys()
