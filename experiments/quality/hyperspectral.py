"""Anomalous pixels in hyperspectral cubes: SACOS on a sketch of 20 bands against RX on all."""

from pathlib import Path

import scipy.io
import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_auroc

from torchacos import SACOS

from ..common import print_table, run


def rx(pixels: Tensor) -> Tensor:
    """Reed and Yu's detector: the Mahalanobis distance from the mean spectrum."""
    centred = pixels - pixels.mean(1, keepdim=True)
    return (centred * (torch.linalg.pinv(centred.cov(), hermitian=True) @ centred)).sum(0)


def sacos(pixels: Tensor, seed: int, **options: float) -> Tensor:
    centred = pixels - pixels.median(1, keepdim=True).values
    return SACOS(len(pixels), 20, ridge=1e-3, seed=seed, **options)(centred.float()).scores


def main(folder: Path, seeds: int = 5) -> None:
    """The folder holds .mat files with ``data`` (H, W, bands) and ``map`` (1 = anomaly)."""
    rows = []
    for path in sorted(folder.glob("*.mat")):
        cube = scipy.io.loadmat(path)
        pixels = torch.tensor(cube["data"].astype(float)).flatten(0, 1).T
        truth = torch.tensor(cube["map"] > 0).flatten()
        methods = (
            [rx(pixels)],
            [sacos(pixels, seed) for seed in range(seeds)],
            [sacos(pixels, seed, lam=1.0) for seed in range(seeds)],  # L = Y, which is plain PCA
        )
        aucs = [[binary_auroc(each / each.max(), truth) for each in runs] for runs in methods]
        rows.append([path.stem, *(torch.stack(each).mean().item() for each in aucs)])
    if not rows:
        raise SystemExit(f"found no .mat files in {folder}")
    rows.append(["mean", *torch.tensor([row[1:] for row in rows]).mean(0).tolist()])
    print_table(["AUC", "RX, all bands", "SACOS, 20 bands", "plain PCA, 20 bands"], rows)


if __name__ == "__main__":
    run(main)
