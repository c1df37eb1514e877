"""Fitting once, and judging new columns."""

import numpy as np
import pytest
import torch
from scipy import sparse

from torchacos import ACOS, SACOS, planted_matrix

BOTH = planted_matrix(100, 2000, 5, 60, noise=0.02)
OLD, NEW, TRUTH = BOTH.matrix[:, :1000], BOTH.matrix[:, 1000:], BOTH.outliers[1000:]


@pytest.mark.parametrize(
    "detector", [SACOS(100, 20), ACOS(100, 20, 300), SACOS(100, 20, iterations=30)]
)
def test_new_columns_are_judged_alone_by_the_fit(detector):
    before = {name: value.clone() for name, value in detector.state_dict().items()}
    scorer = detector.fit(OLD)
    torch.testing.assert_close(detector.state_dict(), before)
    found = scorer(NEW)
    assert found.outliers[TRUTH].all()
    assert found.outliers[~TRUTH].sum() <= 3
    assert scorer(NEW[:, TRUTH]).outliers.all()
    torch.testing.assert_close(scorer(NEW[:, 5]).scores, found.scores[5], atol=1e-4, rtol=0)
    assert scorer(NEW.expand(2, 3, -1, -1)).rank.tolist() == [[5] * 3] * 2


def test_scores_are_distances_from_the_planted_subspace_and_differentiable():
    planted = planted_matrix(30, 300, 3, 10, dtype=torch.float64)
    scorer, columns = SACOS(30, 10).fit(planted.matrix), torch.randn(30, 4, dtype=torch.float64)
    basis, sketch = (
        torch.linalg.svd(scorer.sketch @ planted.low_rank).U[:, :3],
        scorer.sketch @ columns,
    )
    torch.testing.assert_close(
        scorer(columns).scores, (sketch - basis @ basis.T @ sketch).norm(dim=0)
    )
    assert not scorer(1e6 * planted.low_rank).outliers.any()
    assert torch.autograd.gradcheck(lambda x: scorer(x).scores, columns.requires_grad_())


def test_a_batch_has_a_subspace_for_each_sample():
    planted = planted_matrix(30, 300, 3, 10, batch=2)
    scorer = SACOS(30, 10).fit(planted.matrix)
    assert torch.equal(scorer(planted.matrix).outliers, planted.outliers)
    assert scorer(planted.matrix.flip(0)).outliers.all()


def test_the_state_dict_is_the_whole_scorer():
    scorer = SACOS(100, 20, center=True, scale=True, sketch="rows").fit(7 + OLD)
    other = SACOS(100, 20, ridge=0.1, seed=3).fit(OLD.flip(0))
    other.load_state_dict(scorer.state_dict())
    torch.testing.assert_close(vars(other(7 + NEW)), vars(scorer(7 + NEW)))
    assert other(7 + NEW).outliers[TRUTH].all()


@pytest.mark.parametrize("kind", ["memmap", "iterable", "sparse", "sparse blocks"])
def test_it_fits_whatever_stream_reads(kind, tmp_path):
    np.save(tmp_path / "matrix.npy", OLD.numpy())
    source = {
        "memmap": np.load(tmp_path / "matrix.npy", mmap_mode="r"),
        "iterable": iter(OLD.split(300, 1)),
        "sparse": sparse.csc_array(OLD.numpy()),
        "sparse blocks": (block.to_sparse() for block in OLD.split(300, 1)),
    }[kind]
    sacos = SACOS(100, 20, center=True)
    found, expected = sacos.fit(source, chunk_columns=256, progress=False), sacos.fit(OLD)
    torch.testing.assert_close(found.threshold, expected.threshold, atol=1e-3, rtol=0)
    torch.testing.assert_close(found(NEW).scores, expected(NEW).scores, atol=1e-2, rtol=0)


@pytest.mark.parametrize("masked", [False, True])
def test_it_names_the_features_that_are_off(masked):
    mask = torch.rand(100, 1000) < 0.9 if masked else None
    scorer = SACOS(100, 40, sketch="rows" if masked else "gaussian").fit(OLD, mask)
    column = NEW[:, ~TRUTH][:, 0].clone()
    column[[3, 60]] += torch.tensor([9.0, -6.0])
    seen = torch.arange(100) != 10 if masked else None
    surprise = scorer.explain(column, seen)
    assert surprise.abs().topk(2).indices.tolist() == [3, 60]
    torch.testing.assert_close(surprise[[3, 60]], torch.tensor([9.0, -6.0]), atol=1.5, rtol=0)
    assert scorer.explain(NEW[:, ~TRUTH]).abs().max() < 0.3


def test_bad_columns_name_the_remedy():
    scorer = SACOS(100, 20).fit(OLD)
    for arguments, message in [
        ((NEW.T,), "transposed"),
        ((NEW / 0,), "NaN"),
        ((NEW, NEW > 0), "sketch='rows'"),
    ]:
        with pytest.raises(ValueError, match=message):
            scorer(*arguments)


def test_two_dask_workers_give_the_scores_of_one_process():
    import dask.array
    from distributed import Client

    scorer = SACOS(100, 20).fit(OLD)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        blocks = dask.array.from_array(NEW.numpy(), chunks=(100, 100))
        found = blocks.map_blocks(
            lambda block: scorer(block).scores.numpy(), drop_axis=0, meta=np.zeros(0, "f4")
        ).compute()
        assert len(client.nthreads()) == 2
    np.testing.assert_allclose(found, scorer(NEW).scores, atol=1e-4)
