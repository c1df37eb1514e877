"""What earns each preset's figures: its ablations, its image-level AUC and its worst maps."""

import copy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torchmetrics.functional.classification import binary_auroc
from tqdm import tqdm

from torchacos import SACOS
from torchacos._operators.images import resize, to_float
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision._metrics import Quality

from ..common import Results, print_table, run
from ..images import load_pairs

_WORST = 20


class Remembered(nn.Module):
    """Computes an image's features once for all the variants."""

    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        self.features, self.last = features, None

    def forward(self, images: Tensor) -> Any:
        if self.last is None or not torch.equal(self.last[0], images):
            self.last = images, self.features(images)
        return self.last[1]


class UnitLength(nn.Module):
    def forward(self, grid: Tensor) -> Tensor:
        return nn.functional.normalize(grid, dim=1)


class Probe(nn.Module):
    """Logistic regression on each position's features, in the place of a detector."""

    def __init__(self, features: nn.Module, folder: Path, count: int) -> None:
        super().__init__()
        columns, labels = [], []
        for image, mask in tqdm(load_pairs(folder, count), "linear probe"):
            grid = features(to_float(image[None]))
            columns.append(grid[0].flatten(1).T)
            labels.append(resize(mask[None].float(), grid.shape[2:]).view(-1, 1))
        inputs, targets = torch.cat(columns), torch.cat(labels)
        self.linear = nn.Linear(inputs.shape[1], 1)
        optimiser = torch.optim.LBFGS(
            self.parameters(), max_iter=100, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimiser.zero_grad()
            value = nn.functional.binary_cross_entropy_with_logits(self.linear(inputs), targets)
            value.backward()
            return value

        optimiser.step(loss)

    def forward(self, matrix: Tensor) -> SimpleNamespace:
        yes = torch.ones(len(matrix), dtype=torch.bool)
        scores = self.linear(matrix.mT)[..., 0].sigmoid()
        return SimpleNamespace(scores=scores, converged=yes, degenerate=~yes)


def variants(preset: str, probe_folder: Path | None, probe_images: int) -> dict[str, Saliency]:
    model = Saliency.from_preset(preset)
    features, own = Remembered(model.features), model.detector

    def variant(**changes: Any) -> Saliency:
        parts = {
            "detector": own,
            "refinement": model.refinement,
            "border": model.border,
            "evidence": model.evidence,
        }
        scale = {"midpoint": model.midpoint, "noise": model.noise, "margin": model.margin}
        return Saliency(**{"features": features} | parts | changes, **scale)

    # From λ = 1 on, the optimum is L = Y.
    pca = copy.deepcopy(own)
    pca.pursuit = SACOS(1, 1, lam=1.0).pursuit
    whole = SACOS(
        own.in_features,
        own.in_features,
        sketch=torch.eye(own.in_features),
        ridge=own.ridge,
        lam=own.pursuit.lam,
        iterations=own.pursuit.iterations,
        columns=own.column_count,
    )
    found = {
        "the preset": variant(),
        "plain PCA for Outlier Pursuit": variant(detector=pca),
        "no sketch": variant(detector=whole),
        "no refinement": variant(refinement=None, evidence=None),
    }
    if own.sketch_size == own.in_features:
        del found["no sketch"]
    if own.pursuit.iterations == 1:
        deeper = Saliency.from_preset(preset, iterations=10).detector
        found["ten layers of pursuit for one"] = variant(detector=deeper)
    if model.border:
        found["uniform columns, no border prior"] = variant(border=0)
    if preset == "objects-deep":
        found["no class-token weight"] = variant(features=nn.Sequential(features, UnitLength()))
    if probe_folder is not None:
        probe = Probe(features, probe_folder, probe_images)
        found["linear probe for the detector"] = variant(detector=probe, border=0)
    return found


def worst_maps(cases: list[tuple[float, Tensor, Tensor, Tensor]]) -> Figure:
    figure = Figure((20, 10), layout="constrained")
    for place, (auc, *pictures) in enumerate(cases, 1):
        panels = [
            resize(to_float(each[None]), (128, 128))[0].expand(3, -1, -1) for each in pictures
        ]
        axes = figure.add_subplot(5, 4, place, title=f"AUC {auc:.2f}", xticks=[], yticks=[])
        axes.imshow(torch.cat(panels, 2).permute(1, 2, 0).clamp(0, 1).numpy())
    return figure


@torch.no_grad()
def score(models: dict[str, Saliency], folder: Path, clean: Path | None, results: Results) -> dict:
    totals, worst, defective = {name: Quality() for name in models}, [], []
    for image, mask in tqdm(MaskFolder(folder), str(folder)):
        analyses = {name: model.analyse(image[None]) for name, model in models.items()}
        for name, analysis in analyses.items():
            totals[name].add(analysis.maps, mask)
        own, quality = analyses["the preset"], Quality()
        quality.add(own.maps, mask)
        worst.append((quality.summary()["auc"], image, mask, own.maps[0]))
        worst = sorted(worst, key=lambda case: case[0])[:_WORST]
        defective.append(own.image_scores)
    results.save_plot(worst_maps(worst))
    figures = {name: list(quality.summary().values()) for name, quality in totals.items()}
    if clean is not None:
        pairs = tqdm(load_pairs(clean, 10**6), str(clean))
        sound = [models["the preset"].analyse(image[None]).image_scores for image, _ in pairs]
        scores = torch.cat(defective + sound)
        labels = torch.arange(len(scores)) < len(defective)
        figures["image scores against clean"] = [
            binary_auroc(scores / scores.max(), labels).item(),
            "",
            "",
        ]
    return figures


def main(
    preset: str,
    folder: Path,
    probe_folder: Path | None = None,
    probe_images: int = 100,
    clean: Path | None = None,
    out: Path = Path("runs"),
) -> None:
    """Score a folder with images/ and masks/. The probe trains on another; ``clean`` is sound."""
    torch.manual_seed(0)
    settings = {"folder": folder, "probe": [probe_folder, probe_images], "clean": clean}
    results = Results(out, "-".join([preset, *folder.resolve().parts[-2:]]), settings)

    def compute() -> dict:
        return score(variants(preset, probe_folder, probe_images), folder, clean, results)

    rows = [[name, *figures] for name, figures in results.get("figures", compute).items()]
    print_table([preset, "AUC", "max F", "MAE"], rows)


if __name__ == "__main__":
    run(main)
