"""Invariances, odd tensors and bad arguments."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchacos import ACOS, SACOS, OutlierPursuit, RankWarning, plan, planted_matrix

BUILDERS = {
    "pursuit": lambda **options: OutlierPursuit(**options),
    "sacos": lambda **options: SACOS(24, 10, **options),
    "soft": lambda **options: SACOS(24, 10, ridge=1e-3, **options),
    "acos": lambda **options: ACOS(24, 10, 0.4, **options),
    "fast acos": lambda **options: ACOS(24, 10, 0.4, compression="fft", **options),
}
every_module = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
every_depth = pytest.mark.parametrize("iterations", [None, 8])
seeds = st.integers(0, 10**6)


def sample(seed=0, batch=2, **options):
    return planted_matrix(24, 200, 2, 6, batch=batch, seed=seed, **options).matrix


def assert_same(scores, expected, share=2e-3):
    torch.testing.assert_close(scores, expected, atol=share * expected.max().item(), rtol=0)


@every_module
@every_depth
@given(seed=seeds, exponent=st.sampled_from([-25, -12, 9, 20]))
def test_scale_does_not_matter(build, iterations, seed, exponent):
    module, matrix = build(iterations=iterations), sample(seed, 1)
    plain, scaled = module(matrix), module(matrix * 10.0**exponent)
    assert_same(scaled.scores / 10.0**exponent, plain.scores)
    if hasattr(plain, "outliers"):
        assert torch.equal(scaled.outliers, plain.outliers)


@every_module
@given(seed=seeds, iterations=st.sampled_from([None, 8]))
def test_batch_mates_and_layout_do_not_matter(build, iterations, seed):
    module, matrix = build(iterations=iterations), sample(seed, 1)[0]
    mates = torch.stack([1e9 * sample(1, 1, noise=0.05)[0], matrix, 0 * matrix, sample(2, 1)[0]])
    mates = mates.mT.contiguous().mT.view(2, 2, 24, 200)
    assert_same(module(mates).scores[0, 1], module(matrix).scores)


@every_module
def test_the_global_random_state_is_neither_read_nor_changed(build):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    before = states()
    first = build()(sample()).scores
    assert states() == before
    torch.manual_seed(99)
    assert torch.equal(build()(sample()).scores, first)


@every_module
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.int16])
def test_other_dtypes(build, dtype, device):
    matrix = (100 * sample()).to(device, dtype)
    scores = build()(matrix).scores
    assert scores.dtype == (dtype if dtype == torch.float64 else torch.float32)
    assert scores.device == matrix.device
    assert_same(scores.float(), build()(matrix.float()).scores)


@every_module
def test_numpy_arrays_even_reversed_and_read_only(build):
    array = sample().numpy()[::-1]
    array.flags.writeable = False
    assert_same(build()(array).scores, build()(sample().flip(0)).scores)


@every_module
@every_depth
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning")
@pytest.mark.parametrize("shape", [(0, 24, 50), (2, 0, 24, 50), (24, 1), (3, 24, 5)])
@pytest.mark.filterwarnings("ignore:the noise in")
def test_odd_shapes(build, iterations, shape):
    found = build(iterations=iterations)(torch.randn(shape))
    assert found.scores.shape == (*shape[:-2], shape[-1])
    assert found.converged.shape == shape[:-2]
    assert found.scores.isfinite().all()


@every_module
@every_depth
def test_all_zeros(build, iterations):
    found = build(iterations=iterations)(torch.zeros(24, 50))
    assert not found.scores.any()
    assert found.converged


@every_module
@pytest.mark.parametrize("junk", [torch.nan, torch.inf])
@pytest.mark.parametrize("sampled", [True, False])
def test_nan_is_named_or_spoils_its_sample_alone(build, junk, sampled):
    columns = SACOS(24, 10).first_operators(200)[1].tolist()
    matrix = sample(batch=3)
    matrix[1, 3, columns[0] if sampled else min(set(range(200)) - set(columns))] = junk
    with pytest.raises(ValueError, match="NaN or infinity in sample 1"):
        build()(matrix)
    found = build(iterations=8)(matrix)
    assert found.scores[1].isnan().all()
    assert not found.converged[1]
    assert_same(found.scores[::2], build(iterations=8)(matrix[::2]).scores)


@pytest.mark.parametrize(
    ("module", "matrix", "advice"),
    [
        (SACOS(24, 5, lam=0.9), planted_matrix(24, 200, 20, 0).matrix, "raise sketch_size"),
        (SACOS(24, 10, lam=0.01), sample(), "raise lam"),
        (OutlierPursuit(lam=0.01), sample(), "raise lam"),
    ],
)
def test_meaningless_scores_are_called_so(module, matrix, advice):
    with pytest.warns(RankWarning, match=advice):
        found = module(matrix)
    assert isinstance(module, OutlierPursuit) or found.degenerate.all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SACOS(24, 10)(sample().mT), r"\(\.\.\., 24, n2\), got \(2, 200, 24\).*transposed"),
        (lambda: SACOS(24, 10)(torch.ones(24)), r"got \(24,\)"),
        (lambda: SACOS(24, 10)(torch.ones(24, 0)), "one column"),
        (lambda: SACOS(24, 10)([[1.0]]), "numpy.asarray"),
        (lambda: SACOS(24, 10)(sample() * 1j), "must be real"),
        (lambda: OutlierPursuit()(sample().to_sparse()), "to_dense"),
        (lambda: SACOS(24, 10)(sample(), sample() > 0), "sketch='rows'"),
        (lambda: SACOS(24, 10)(sample(), columns=[200]), r"0\.\.199"),
        (lambda: SACOS(24, 10)(sample(), groups=[0, 1]), "each of 200 columns"),
        (lambda: OutlierPursuit()(sample(), sample()), "must be boolean"),
        (lambda: OutlierPursuit()(sample(), sample().mT > 0), "broadcasts"),
        (lambda: SACOS(10, 24), "swapped"),
        (lambda: SACOS(24, 0), "sketch_size"),
        (lambda: SACOS(24, 10, column_rate=1.5), "column_rate"),
        (lambda: SACOS(24, 10, lam=float("nan")), "lam"),
        (lambda: SACOS(24, 10, energy=95), "energy"),
        (lambda: SACOS(24, 10, energy=0.9, ridge=0.1), "one of them"),
        (lambda: SACOS(24, 10, sketch="normal"), "'gaussian'"),
        (lambda: SACOS(24, 10, sketch=torch.ones(24, 10)), r"\(10, 24\)"),
        (lambda: SACOS(24, 10, iterations=0), "iterations"),
        (lambda: SACOS(24, 10, learn=("step",)), "'steps'"),
        (lambda: SACOS(24, 10, learn="steps"), "tuple"),
        (lambda: SACOS(24, 10, learn=("steps",)), "set iterations"),
        (lambda: SACOS(24, 10, spectral="matmul"), "pass ridge"),
        (lambda: OutlierPursuit(iterations=3, learn=("sketch",)), "'steps'"),
        (lambda: ACOS(24, 10, 30.0), "measurements"),
        (lambda: ACOS(24, 10, 5, compression="rows"), "'fft'"),
        (lambda: ACOS(24, 10, 5, compression=torch.eye(5))(sample()), "5 columns"),
        (lambda: ACOS(24, 10, 0.5)(sample().repeat(1, 1, 200)), "compression='fft'"),
        (lambda: planted_matrix(5, 10, 6, 1), "rank"),
        (lambda: plan(100, 1000, 5, 10, delta=0.5), "delta"),
    ],
)
def test_bad_input_names_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
