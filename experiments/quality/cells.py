"""Spoil 5% of the cells of real matrices, and see which method repairs and flags them best."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.io
import torch
from sklearn.metrics import average_precision_score
from tqdm import tqdm

from torchacos import PrincipalComponentPursuit
from torchacos.sklearn import RobustPCA

from ..common import print_table, run
from ..images import columns_of

SPOILT = 0.05
# From rows and a rank to the cleaned rows, and to the fit by which cells are judged.
Method = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def directions(rows: np.ndarray, rank: int) -> np.ndarray:
    return np.linalg.svd(rows - rows.mean(0), full_matrices=False)[2][:rank]


def pca(rows: np.ndarray, rank: int) -> np.ndarray:
    basis = directions(rows, rank)
    return (rows - rows.mean(0)) @ basis.T @ basis + rows.mean(0)


def clipped_pca(rows: np.ndarray, rank: int) -> np.ndarray:
    low, high = np.quantile(rows, [SPOILT, 1 - SPOILT], axis=0)
    return pca(rows.clip(low, high), rank)


def public_package(rows: np.ndarray, rank: int) -> np.ndarray:
    from pyrpca import rpca_pcp_ialm

    middle = np.median(rows, 0)
    return middle + rpca_pcp_ialm(rows - middle, max(rows.shape) ** -0.5, verbose=False)[0]


def ours(rows: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """It is not told the rank. Pictures, which have more pixels than rows, go to the pursuit."""
    tall, matrix = len(rows) > rows.shape[1], torch.tensor(rows.T)
    model = RobustPCA().fit(rows).cleaner_ if tall else PrincipalComponentPursuit(noise="auto")
    split = model(matrix)
    return (matrix - split.sparse).T.numpy(), split.low_rank.T.numpy()


def low_rank_alone(fit: Callable[[np.ndarray, int], np.ndarray]) -> Method:
    return lambda rows, rank: (fit(rows, rank),) * 2


def errors(clean: np.ndarray, method: Method) -> list[float]:
    """The rank holds 80% of the clean variance. Spoilt cells move by 3 to 8 deviations."""
    draw = np.random.default_rng(0)
    variances = np.linalg.svd(clean - clean.mean(0), compute_uv=False) ** 2
    rank = int(np.searchsorted(variances.cumsum(), 0.8 * variances.sum())) + 1
    wrong = draw.random(clean.shape) < SPOILT
    shifts = draw.choice([-1, 1], clean.shape) * draw.uniform(3, 8, clean.shape)
    cleaned, fit = method(rows := clean + wrong * shifts, rank)
    overlap = np.square(directions(cleaned, rank) @ directions(clean, rank).T).sum() / rank
    precision = average_precision_score(wrong.ravel(), np.abs(rows - fit).ravel())
    return [np.square(cleaned - clean).mean() ** 0.5, max(1 - overlap, 0) ** 0.5, precision]


def main(pictures: tuple[Path, ...] = (), tables: tuple[Path, ...] = ()) -> None:
    """``pictures`` are folders. ``tables`` are .mat files, of whose ``X`` the inliers are used."""
    matrices = {folder.name: columns_of(folder).T for folder in pictures}
    matrices = {name: rows / rows.std() for name, rows in matrices.items()}
    for path in tables:
        table = scipy.io.loadmat(path)
        rows = table["X"][table["y"].ravel() == 0].astype(float)
        rows = rows[:, rows.std(0) > 0]
        matrices[path.stem] = rows / rows.std(0)
    rivals = {"PCA": pca, "PCA after clipping": clipped_pca}
    rivals |= {"pyrpca": public_package} if find_spec("pyrpca") else {}
    methods = {"ours": ours} | {name: low_rank_alone(fit) for name, fit in rivals.items()}
    rows = [
        [name, *(" / ".join(f"{x:.2f}" for x in errors(clean, each)) for each in methods.values())]
        for name, clean in tqdm(matrices.items())
    ]
    print_table(["RMS error / sine to the subspace / AP of the cells", *methods], rows)


if __name__ == "__main__":
    run(main)
