"""How far step 1 stops from the optimum on the sketches of a folder's images."""

from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchacos import SACOS, OutlierPursuit
from torchacos.vision import Saliency, ToPatchMatrix

from ..common import print_table, run
from ..images import load_pairs


def objective(pursuit: OutlierPursuit, sample: Tensor, lam: float) -> Tensor:
    """By a plain SVD, not by the solver's own account."""
    low_rank = pursuit(sample).low_rank.double()
    return low_rank.norm(p="nuc") + lam * (sample - low_rank).norm(dim=0).sum()


def main(folder: Path | None = None, count: int = 200) -> None:
    """Compare the defaults in float32 with a float64 run whose duality gap is under 1e-6."""
    sacos, excesses = SACOS(100, 20), []
    solvers = {
        "preset `paper`": Saliency.from_preset("paper").detector.pursuit,
        "`SACOS(100, 20)`": sacos.pursuit,
        "`OutlierPursuit()`": OutlierPursuit(),
    }
    for image, _ in tqdm(load_pairs(folder, count)):
        matrix = ToPatchMatrix(10)(image)
        phi, columns = sacos.first_operators(matrix.shape[1])
        sample, lam = phi @ matrix[:, columns], (20 / len(columns)) ** 0.5
        exact = OutlierPursuit(lam=lam, tolerance=1e-6, max_iterations=20_000)(sample.double())
        if not exact.converged:
            raise SystemExit("the reference run did not converge")
        found = [objective(each, sample, lam) for each in solvers.values()]
        excesses.append(torch.stack(found) / exact.objective - 1)
    table = zip(solvers, torch.stack(excesses).T, strict=True)
    rows = [(name, f"{each.median():.1e}", f"{each.max():.1e}") for name, each in table]
    print_table([f"objective above the optimum, {len(excesses)} images", "median", "worst"], rows)


if __name__ == "__main__":
    run(main)
