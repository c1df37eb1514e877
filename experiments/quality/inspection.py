"""``Inspector`` beside its rivals on the same features, and its accuracy against contamination."""

import itertools
import statistics
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor
from tqdm import tqdm

from torchacos import OutlierPursuit
from torchacos._media.reading.pictures import read_picture
from torchacos._operators.images import resize
from torchacos.vision import Inspector
from torchacos.vision.inspection import _scores
from torchacos.vision.inspection._appearance import distances, fit_appearance
from torchacos.vision.inspection._inspector import fit_sample, joined, observe, reduced
from torchacos.vision.inspection._pose import in_view, inverted, warped

from ..common import Results, print_table, run

SHARES = (0, 0.05, 0.1, 0.2, 0.3)
GRID = list(itertools.product((16, 32, 64), (0, 0.1, 0.2, 0.35)))  # clusters, the marks' power


class Product:
    """What the model sees in a set's images, found once. Labels are only for scoring."""

    def __init__(self, files: list[Path], masks: dict[str, Path], model: Inspector) -> None:
        files = [files[at] for at in np.random.RandomState(0).permutation(len(files))]
        self.bad = torch.tensor([file.stem in masks for file in files])
        self.count = min(model.samples, len(files))
        images = [reduced(model, read_picture(file).pixels[None]) for file in files]
        parts = [fit_sample(model, images[: self.count])]
        rest = tqdm(range(self.count, len(files), 2), leave=False)
        self.seen = joined(parts + [observe(model, images[at : at + 2]) for at in rest])
        self.size = tuple(side // 4 for side in images[0].shape[2:])
        self.truth = None
        if all(path.exists() for path in masks.values()):
            blank = Image.new("L", (1, 1))
            opened = (Image.open(masks[f.stem]) if f.stem in masks else blank for f in files)
            small = [np.array(each.convert("L").resize(self.size[::-1], 0)) for each in opened]
            self.truth = np.stack(small) > 127

    def sample(self, share: float | None = None) -> Tensor:
        """Parts to fit on: as they come, or with this share of defective ones."""
        if share is None:
            return torch.arange(self.count)
        bad = self.bad.nonzero()[: round(share * self.count), 0]
        return torch.cat([bad, (~self.bad).nonzero()[: self.count - len(bad), 0]])

    def figures(self, coarse: Tensor, fitted: Tensor, power: float = 0.2) -> list[float | None]:
        """Image AUC, pixel AP, and the shares of the sound and the defective parts flagged."""
        marks, poses = self.seen.marks, self.seen.poses
        maps = _scores.sharpened(coarse, marks, _scores.usual_marks(marks[fitted]), power)
        maps = in_view(maps, poses)
        scores, precision = _scores.part_scores(maps), None
        if self.truth is not None:
            maps = warped(maps, inverted(poses), self.size, "zeros") if poses.numel() else maps
            precision = average_precision_score(self.truth.ravel(), resize(maps, self.size).ravel())
        flagged = (scores >= _scores.fit_threshold(scores[fitted])).float()
        rates = (flagged[each].mean().item() for each in (~self.bad, self.bad))
        return [roc_auc_score(self.bad, scores), precision, *rates]

    def ours(self, fitted: Tensor, **options: int) -> Tensor:
        model = fit_appearance(self.seen.grids[fitted], np.random.RandomState(0), **options)
        return torch.cat([distances(part, model) for part in self.seen.grids.split(2)])

    def plain_pca(self, fitted: Tensor) -> Tensor:
        return self.ours(fitted, clusters=1, rounds=0)

    def by_place(self, fitted: Tensor) -> Tensor:
        """Outlier Pursuit at each position, and a ridge Mahalanobis distance by its L."""
        columns = self.seen.grids.flatten(2).permute(2, 1, 0)
        columns = columns - columns[..., fitted].median(2, keepdim=True).values
        lam = 0.4 * (columns.shape[1] / len(fitted)) ** 0.5
        low_rank = OutlierPursuit(iterations=6, lam=lam)(columns[..., fitted]).low_rank
        covariance = low_rank @ low_rank.mT / len(fitted)
        ridge = 2 * columns.square().mean() * torch.eye(columns.shape[1])
        squares = (columns * torch.linalg.solve(covariance + ridge, columns)).sum(1)
        return squares.sqrt().T.reshape_as(self.seen.grids[:, :1])

    def matches(self, fitted: Tensor, others: int = 40) -> tuple[Tensor, Tensor]:
        """The distance to the best match in other parts, and the mean over the eight best parts."""
        patches, found = self.seen.grids.flatten(2).mT.contiguous(), []
        for at, own in enumerate(tqdm(patches, leave=False)):
            bank = patches[fitted[fitted != at][:others]]
            squares = torch.addmm(bank.square().sum(2).ravel(), own, bank.flatten(0, 1).T, alpha=-2)
            best = squares.view(len(own), len(bank), -1).amin(2) + own.square().sum(1, True)
            found.append(best.relu().sqrt().topk(min(8, len(bank)), largest=False).values)
        nearest = torch.stack(found).mT.unflatten(2, self.seen.grids.shape[2:])
        return nearest[:, :1], nearest.mean(1, keepdim=True)


def measure(files: list[Path], masks: dict[str, Path], model: Inspector) -> dict:
    product = Product(files, masks, model)
    fitted, sound = product.sample(), product.sample(0)
    ours, (bank, mutual) = product.ours(fitted), product.matches(fitted)
    methods = {
        "Inspector": product.figures(ours, fitted),
        "no pixel cues": product.figures(ours, fitted, 0),
        "no trimming": product.figures(product.ours(fitted, rounds=0), fitted),
        "plain PCA": product.figures(product.plain_pca(fitted), fitted),
        "Outlier Pursuit at each place": product.figures(product.by_place(fitted), fitted),
        "memory bank": product.figures(bank, fitted),
        "mutual scoring": product.figures(mutual, fitted),
        "fitted on sound parts": product.figures(product.ours(sound), sound),
    }
    samples = [product.sample(share) for share in SHARES]
    coarse = {clusters: product.ours(fitted, clusters=clusters) for clusters in dict(GRID)}
    return {
        "methods": methods,
        "Inspector": [product.figures(product.ours(each), each) for each in samples],
        "plain PCA": [product.figures(product.plain_pca(each), each) for each in samples],
        "grid": [product.figures(coarse[clusters], fitted, power) for clusters, power in GRID],
    }


def cell(figures: list[float | None]) -> str:
    return " / ".join(f"{each:.3f}" for each in figures[:2] if each is not None)


def chosen_without(name: str, found: dict[str, dict]) -> int:
    """The setting of the grid that is best on the other products."""
    others = [each["grid"] for other, each in found.items() if other not in (name, "tiles")]
    merit = [[statistics.mean(filter(None, row[:2])) for row in grid] for grid in others]
    return int(np.sum(merit or [[0]], 0).argmax())


def time_command(images: Path, out: Path, backbone: str | None) -> None:
    from torchacos._cli.inspect import inspect_folders
    from torchacos._media.writing.naming import Options

    model, marks = Inspector(backbone=backbone), []
    for register in (
        model.features.register_forward_pre_hook,
        model.features.register_forward_hook,
    ):
        register(lambda *_: marks.append(time.perf_counter()))
    start = time.perf_counter()
    inspect_folders(model, [images], Options(out, extras=("scores",)))
    whole, inside = time.perf_counter() - start, sum(marks[1::2]) - sum(marks[::2])
    print(f"{images}: {whole:.0f} s, which is {whole / inside - 1:.0%} more than the backbone's")


@torch.no_grad()
def main(
    folder: Path,
    tiles: Path | None = None,
    timed: bool = False,
    backbone: str | None = None,
    out: Path = Path("runs"),
) -> None:
    """Each set in ``folder`` has images/, defective.txt and perhaps masks/.

    ``tiles`` has clean/ and test/, from which one more set is made. ``timed`` runs the command.
    """
    sets = {}
    for path in sorted(each.parent for each in folder.glob("*/defective.txt")):
        stems = (path / "defective.txt").read_text().split()
        masks = {stem: path / "masks" / f"{stem}.png" for stem in stems}
        sets[path.name] = sorted((path / "images").iterdir()), masks
    if timed:
        for name in sets:
            time_command(folder / name / "images", out / name, backbone)
        return
    if tiles:
        bad = sorted((tiles / "test/images").iterdir())[::5][:24]
        masks = {file.stem: tiles / "test/masks" / f"{file.stem}.png" for file in bad}
        sets["tiles"] = sorted((tiles / "clean").rglob("*.jpg")) + bad, masks
    model, results = Inspector(backbone=backbone), Results(out, "inspection", {"sets": list(sets)})
    found = {name: results.get(name, measure, *each, model) for name, each in tqdm(sets.items())}

    methods = [each["methods"] for each in found.values()]
    rows = [[name, *(cell(each[name]) for each in methods)] for name in methods[0]]
    choices = {name: chosen_without(name, found) for name in found}
    unseen = (f"{cell(found[name]['grid'][at])} {GRID[at]}" for name, at in choices.items())
    rows.append(["settings chosen on the other products", *unseen])
    for title, method, place in (
        ("defective parts flagged", "Inspector", 3),
        ("sound parts flagged", "Inspector", 2),
        ("the same, in a sound folder", "fitted on sound parts", 2),
    ):
        rows.append([title, *(f"{each[method][place]:.1%}" for each in methods)])
    print_table(["image AUC / pixel AP", *found], rows)

    figure = Figure((3 * len(found), 2.8), layout="constrained")
    panels = figure.subplots(1, len(found), sharey=True, squeeze=False)[0]
    for axes, (name, each) in zip(panels, found.items(), strict=True):
        for method in ("Inspector", "plain PCA"):
            axes.plot(
                np.multiply(SHARES, 100), [row[0] for row in each[method]], "o-", label=method
            )
        axes.set(title=name, xlabel="defective parts in the fit, %")
    panels[0].set_ylabel("image AUC")
    panels[0].legend()
    results.save_plot(figure)


if __name__ == "__main__":
    run(main)
