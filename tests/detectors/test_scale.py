"""Matrices that are too wide or too tall to treat whole."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix


class LargestAllocation(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            sizes = [part.numel() for part in tree_leaves(result) if torch.is_tensor(part)]
            self.entries = max([self.entries, *sizes])
        return result


DATA = planted_matrix(30, 3000, 3, 20)


@pytest.mark.parametrize("detector", [SACOS(30, 10), ACOS(30, 10, 300, max_columns=200)])
@pytest.mark.parametrize("kind", ["memmap", "transposed memmap", "tensor", "iterable"])
def test_streaming_gives_the_scores_of_the_whole_matrix(detector, kind, tmp_path, capsys):
    np.save(tmp_path / "columns.npy", DATA.matrix.numpy())
    np.save(tmp_path / "rows.npy", DATA.matrix.T.contiguous().numpy())
    source = {
        "memmap": np.load(tmp_path / "columns.npy", mmap_mode="r"),
        "transposed memmap": np.load(tmp_path / "rows.npy", mmap_mode="r").T,
        "tensor": DATA.matrix,
        "iterable": iter(DATA.matrix.split([1, 1999, 0, 1000], 1)),
    }[kind]
    streamed, whole = detector.stream(source, chunk_columns=700), detector(DATA.matrix)
    torch.testing.assert_close(streamed.scores, whole.scores, atol=1e-3, rtol=0)
    assert torch.equal(streamed.outliers, DATA.outliers)
    assert streamed.measurements == whole.measurements
    assert "scoring: 100%" in capsys.readouterr().err


def test_streaming_keeps_changes_to_a_copy_on_write_map(tmp_path):
    np.save(tmp_path / "matrix.npy", DATA.low_rank.numpy())
    source = np.load(tmp_path / "matrix.npy", mmap_mode="c")
    source[:, 7] = 1
    assert SACOS(30, 10).stream(source).outliers.nonzero().tolist() == [[7]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (DATA.matrix.T, "source.T"),
        ([], "no columns"),
        ([DATA.matrix[:, 0]], "blocks"),
        ([DATA.matrix, DATA.matrix * torch.nan], "column 3000"),
    ],
)
def test_a_bad_source_is_named(source, message):
    with pytest.raises(ValueError, match=message):
        SACOS(30, 10).stream(source)


@pytest.mark.parametrize("module", [OutlierPursuit(), SACOS(50_000, 10, columns=40)])
def test_tall_matrices_need_nothing_larger_than_themselves(module):
    data = planted_matrix(50_000, 40, 2, 3)
    with LargestAllocation() as largest:
        scores = module(data.matrix).scores
    assert largest.entries <= data.matrix.numel()
    assert data.outliers[scores.topk(3).indices].all()


def test_fast_acos_forms_neither_the_whole_sketch_nor_a():
    data = planted_matrix(30, 20_000, 3, 20)
    with LargestAllocation() as largest:
        found = ACOS(30, 10, 1000, compression="fft", max_columns=500)(data.matrix)
    assert largest.entries <= 2 * 20_000
    assert torch.equal(found.outliers, data.outliers)
