"""Every speed figure, interleaved in one process, with the accuracy that each contender reached.

Needs the ``bench`` extra. Times run from grey 300×400 images to patch scores, unless said.
"""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from operator import methodcaller
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchacos
from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos.vision import LowRankFilter, Saliency, ToPatchMatrix

from ..common import print_table, run, seconds
from ..images import grey_batch
from . import numpy_loop
from .release import load_release

GROUPS = (
    "sacos",
    "compiled",
    "acos",
    "pursuit",
    "small",
    "forward",
    "backward",
    "cvxpylayers",
    "presets",
)
LAM = 0.25
LEARNED_LAYERS = {20: 5, 5: 4}  # by sketch size


@dataclass
class Contender:
    name: str
    task: Callable[[], Any]
    count: int  # the images or problems that the task does
    against: str | None = None
    accuracy: str = ""


def excess(matrices: Tensor, low_rank: Any, lam: float, best: Tensor) -> str:
    """The median and worst share by which the objective is above the optimum."""
    matrices, low_rank = matrices.double().cpu(), torch.as_tensor(low_rank).detach().double().cpu()
    value = torch.linalg.svdvals(low_rank).sum(-1) + lam * (matrices - low_rank).norm(dim=1).sum(-1)
    return f"{(value / best - 1).median():.1e} ({(value / best - 1).max():.0e})"


def true_slopes(matrices: Tensor, direction: Tensor, lam: float, step: float = 1e-6) -> Tensor:
    """Of ‖L‖², by central differences of a tight solve."""
    tight = OutlierPursuit(lam=lam, tolerance=1e-13, max_iterations=200_000)
    ahead, behind = (tight(matrices + sign * step * direction).low_rank for sign in (1, -1))
    return (ahead.square() - behind.square()).sum((1, 2)) / (2 * step)


def optimum(matrices: Tensor, lam: float) -> Tensor:
    return OutlierPursuit(lam=lam, tolerance=1e-6)(matrices.double()).objective.cpu()


def paper(sketch_size: int = 20, lam: float | None = LAM, **options: Any) -> Saliency:
    return Saliency.from_preset("paper", sketch_size=sketch_size, lam=lam, **options)


class Bench:
    """Each public method yields the contenders of one group."""

    def __init__(
        self,
        images: Tensor,
        training: Tensor,
        steps: int,
        presets: tuple[str, ...],
        release: str | None,
    ) -> None:
        self.preset_names, self.release = presets, release and load_release(release)
        self.images, self.training, self.steps = images, training, steps
        self.count, self.arrays = len(images), images[:, 0].double().cpu().numpy()
        phi, columns = SACOS(100, 20).first_operators(1200)
        self.loop = numpy_loop.Loop(phi.double().numpy(), columns.numpy(), LAM)
        self._optimum = cache(lambda m, lam: optimum(self._samples(self.images, m), lam))

    def _samples(self, images: Tensor, sketch_size: int = 20) -> Tensor:
        phi, columns = SACOS(100, sketch_size).to(images.device).first_operators(1200)
        return phi @ ToPatchMatrix(10)(images)[..., columns]

    def _accuracy(self, detector: SACOS | ACOS) -> str:
        samples = self._samples(self.images, detector.sketch_size)
        lam = detector.pursuit.lam or (samples.shape[1] / samples.shape[2]) ** 0.5
        best = self._optimum(detector.sketch_size, lam)
        return excess(samples, detector.pursuit(samples).low_rank, lam, best)

    def _ours(self, name: str, model: Saliency, against: str, compiled: bool = False) -> Contender:
        model = model.to(self.images.device).requires_grad_(False)
        scores = torch.compile(model.scores, fullgraph=True) if compiled else model.scores
        accuracy = self._accuracy(model.detector)
        return Contender(name, lambda: scores(self.images), self.count, against, accuracy)

    @cache  # noqa: B019
    def _learned(self, sketch_size: int) -> Saliency:
        """Steps trained on the solver's own objective, on other images."""
        lam = LAM if sketch_size == 20 else None
        model = paper(sketch_size, lam, iterations=LEARNED_LAYERS[sketch_size], learn=("steps",))
        pursuit, samples = model.detector.pursuit, self._samples(self.training, sketch_size)
        best = optimum(samples, lam or (sketch_size / samples.shape[2]) ** 0.5).float()
        optimiser = torch.optim.Adam(pursuit.parameters(), 0.05)
        for _ in tqdm(range(self.steps), f"training steps, m = {sketch_size}"):
            optimiser.zero_grad()
            (pursuit(samples).objective / best - 1 + 3e-4).log().mean().backward()
            optimiser.step()
        return model

    def sacos(self) -> Iterator[Contender]:
        base, samples = "NumPy SACOS, m = 20", self._samples(self.images)
        low_rank = np.stack([numpy_loop.pursue(y, LAM)[0] for y in samples.double().cpu().numpy()])
        accuracy = excess(samples, low_rank, LAM, self._optimum(20, LAM))
        yield Contender(
            base, lambda: list(map(self.loop.sacos, self.arrays)), self.count, None, accuracy
        )
        sacos = SACOS(100, 20, lam=LAM, energy=0.95).to(self.images.device)
        patches, singly = ToPatchMatrix(10), self.images.split(1)
        matrices, name = patches(self.images), "`SACOS(100, 20, lam=0.25, energy=0.95)`"
        if not sacos(matrices).converged.all():
            raise SystemExit("a sample was not certified")
        tasks = {
            name: lambda: sacos(patches(self.images)),
            "the same, from the patch matrices": lambda: sacos(matrices),
            "the same, one image at a time": lambda: [sacos(patches(each)) for each in singly],
        }
        yield from (
            Contender(name, task, self.count, base, self._accuracy(sacos))
            for name, task in tasks.items()
        )
        default = SACOS(100, 20).to(self.images.device)
        name = "`SACOS(100, 20)`, the defaults, from the patch matrices"
        yield Contender(name, lambda: default(matrices), self.count, base)
        name = "the defaults, one matrix at a time"
        yield Contender(name, lambda: list(map(default, matrices.split(1))), self.count, base)
        models = {
            "`paper` at the loop's λ": paper(),
            "the same, on `torch.linalg.svd`": paper(spectral="svd"),
            f"the same, {LEARNED_LAYERS[20]} learned layers": self._learned(20),
        }
        yield from (self._ours(name, model, base) for name, model in models.items())

        def floor() -> None:
            self.images.sum()
            for _ in range(11):  # the mean number of layers
                (samples @ samples.mT) @ samples

        yield Contender("floor: one read, 11 layers' products", floor, self.count, base)

    def compiled(self) -> Iterator[Contender]:
        name = f"`paper`, {LEARNED_LAYERS[20]} learned layers, compiled"
        yield self._ours(name, self._learned(20), "NumPy SACOS, m = 20", compiled=True)

    def acos(self) -> Iterator[Contender]:
        acos, few = ACOS(100, 20, 600, lam=LAM, energy=0.95), self.arrays[:8]
        phi, columns = acos.first_operators(1200)
        sketch = phi @ ToPatchMatrix(10)(self.images[:8].cpu())
        subspace = acos.learn_subspace(sketch[..., columns])
        a = acos.second_operators(subspace, 1200)[1].to_dense().double().numpy()
        truth = acos.probed(subspace, sketch).abs()
        operators = acos.probe[0].double().numpy(), a, np.linalg.norm(a, 2) ** -2

        def loop() -> list[np.ndarray]:
            return [self.loop.acos(grey, *operators) for grey in few]

        def likeness(scores: Any) -> str:
            """Against what step 2 estimates: |φ P⊥ Φ M|, uncompressed."""
            found = torch.as_tensor(scores).flatten(1).to(truth)
            return f"cosine {torch.cosine_similarity(found, truth).median():.3f}"

        base = "NumPy ACOS, m = 20, p = 600"
        yield Contender(base, loop, len(few), None, likeness(np.stack(loop())))
        acos, patches = acos.to(self.images.device), ToPatchMatrix(10)
        accuracy = f"{self._accuracy(acos)}, {likeness(acos(patches(self.images[:8])).scores)}"
        name = "`ACOS(100, 20, 600, lam=0.25, energy=0.95)`"
        yield Contender(name, lambda: acos(patches(self.images)), self.count, base, accuracy)

    def pursuit(self) -> Iterator[Contender]:
        matrices, base = ToPatchMatrix(10)(self.images[:4]), "NumPy Outlier Pursuit, 100×1200"
        arrays, best = matrices.double().cpu().numpy(), optimum(matrices, LAM)
        ours = OutlierPursuit(lam=LAM, tolerance=1e-3)
        tasks = {
            base: lambda: np.stack([numpy_loop.pursue(matrix, LAM)[0] for matrix in arrays]),
            "OutlierPursuit, tolerance 1e-3": lambda: ours(matrices).low_rank,
        }
        for name, task in tasks.items():
            yield Contender(name, task, len(arrays), base, excess(matrices, task(), LAM, best))

    def small(self) -> Iterator[Contender]:
        import cv2

        if not hasattr(cv2, "saliency"):  # the test extra's plain OpenCV shares its folder
            raise SystemExit("run: pip install --force-reinstall opencv-contrib-python-headless")
        residual, base = (
            cv2.saliency.StaticSaliencySpectralResidual_create(),
            "OpenCV spectral residual",
        )
        pixels = (255 * self.arrays).astype(np.uint8)
        yield Contender(base, lambda: list(map(residual.computeSaliency, pixels)), self.count)
        yield self._ours("`paper` at m = 5", small := paper(5, None), base)
        levels = torch.from_numpy(pixels)[:, None].to(self.images.device)
        yield Contender("the same, from bytes", partial(small.scores, levels), self.count, base)
        yield Contender(
            "the same, from bytes to full-size maps", partial(small, levels), self.count, base
        )
        yield self._ours(f"SACOS m = 5, {LEARNED_LAYERS[5]} learned layers", self._learned(5), base)

    def _beside_release(
        self, label: str, build: Callable[[ModuleType], nn.Module], use: Callable, count: int
    ) -> Iterator[Contender]:
        """``use`` is timed on the model that ``build`` makes from each release's package."""
        base = f"the last release: {label}"
        packages = {base: self.release} if self.release else {}
        for name, package in (packages | {label: torchacos}).items():
            yield Contender(name, partial(use, build(package).to(self.images.device)), count, base)

    def forward(self) -> Iterator[Contender]:
        photographs = ToPatchMatrix(10)(self.images)
        planted = planted_matrix(100, 1200, 5, 20, batch=self.count).matrix.to(photographs)
        options = {"lam": LAM, "energy": 0.95}
        cases = {
            "SACOS": (lambda package: package.SACOS(100, 20, **options), photographs),
            "SACOS, one image": (
                lambda package: package.SACOS(100, 20, **options),
                photographs[:1],
            ),
            "ACOS": (lambda package: package.ACOS(100, 20, 600, **options), photographs),
            "the default SACOS, planted": (lambda package: package.SACOS(100, 20), planted),
        }
        for label, (build, batch) in cases.items():
            yield from self._beside_release(
                label, build, methodcaller("__call__", batch), len(batch)
            )

    def backward(self) -> Iterator[Contender]:
        matrices = ToPatchMatrix(10)(self.images).requires_grad_()
        maps = torch.randn(self.count, 128, 28, 28).relu().to(matrices).requires_grad_()

        def through_scores(sacos: nn.Module) -> None:
            sacos(matrices).scores.sum().backward()
            matrices.grad = None

        def through_layer(layer: nn.Module) -> None:
            layer(maps).sum().backward()
            maps.grad = None

        def sacos(package: ModuleType, **options: Any) -> nn.Module:
            return package.SACOS(100, 20, lam=LAM, energy=0.95, **options)

        cases = {
            "SACOS, ten learned steps": (
                partial(sacos, iterations=10, learn=("steps",)),
                through_scores,
            ),
            "SACOS to tolerance": (sacos, through_scores),
            "OutlierAttention": (
                lambda package: package.vision.OutlierAttention(128),
                through_layer,
            ),
        }
        for label, (build, use) in cases.items():
            yield from self._beside_release(f"{label}, with backward", build, use, self.count)
        layer = LowRankFilter(128, rank=8).to(maps.device)
        attention = "OutlierAttention, with backward"
        yield Contender(
            "LowRankFilter, with backward", partial(through_layer, layer), self.count, attention
        )

    def cvxpylayers(self) -> Iterator[Contender]:
        import cvxpy as cp
        from cvxpylayers.torch import CvxpyLayer

        matrices, lam = self._samples(self.images, 10)[..., :40].contiguous(), 0.5
        data, low_rank = cp.Parameter((10, 40)), cp.Variable((10, 40))
        cost = cp.normNuc(low_rank) + lam * cp.sum(cp.norm(data - low_rank, axis=0))
        layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [data], [low_rank])
        base = "cvxpylayers, 10×40, forward and backward"
        solvers = {
            base: (lambda batch: layer(batch)[0], matrices[:8].double().cpu()),
            "OutlierPursuit, the same": (
                lambda batch: OutlierPursuit(lam=lam)(batch).low_rank,
                matrices,
            ),
        }
        direction = torch.randn(10, 40, dtype=torch.float64)
        expected = true_slopes(matrices[:8].double().cpu(), direction, lam)
        for name, (solve, batch) in solvers.items():

            def both(solve: Callable = solve, batch: Tensor = batch) -> tuple[Tensor, Tensor]:
                batch = batch.clone().requires_grad_()
                solved = solve(batch)
                solved.square().sum().backward()
                return solved, batch.grad

            solved, gradient = both()
            slopes = (gradient[:8].cpu() * direction).sum((1, 2))
            error = (slopes - expected).norm() / expected.norm()
            accuracy = f"{excess(batch, solved, lam, optimum(batch, lam))}; gradient {error:.1e}"
            yield Contender(name, both, len(batch), base, accuracy)

    def presets(self) -> Iterator[Contender]:
        """These run from RGB bytes to the full-size map. `objects-hq` meets `objects-deep`."""
        images = (255 * self.images[:16]).to(torch.uint8).repeat(1, 3, 1, 1)
        for name in self.preset_names:

            def build(package: ModuleType, name: str = name) -> nn.Module:
                is_new = package is not torchacos and name == "objects-hq"
                return package.vision.Saliency.from_preset("objects-deep" if is_new else name)

            use = methodcaller("__call__", images)
            yield from self._beside_release(f"`{name}`", build, use, len(images))


def main(
    folder: Path | None = None,
    device: str = "cpu",
    count: int = 64,
    rounds: int = 7,
    steps: int = 150,
    groups: tuple[str, ...] = GROUPS,
    presets: tuple[str, ...] = ("paper", "paper-acos", "objects", "defects"),
    release: str | None = None,
) -> None:
    """Time the first ``count`` images of a folder, or generated ones. The next ones train steps.

    ``release`` is a commit to compare with.
    """
    if not set(groups) <= set(GROUPS):
        raise SystemExit(f"groups must be among {', '.join(GROUPS)}, got {', '.join(groups)}")
    images = grey_batch(folder, 2 * count)
    if len(images) < 2 * count:
        raise SystemExit(
            f"need {2 * count} images, half to train steps on, but found {len(images)}"
        )
    bench = Bench(images[:count].to(device), images[count:], steps, presets, release)
    contenders = [contender for group in groups for contender in getattr(bench, group)()]
    times: dict[str, list[float]] = {contender.name: [] for contender in contenders}
    for _ in tqdm(range(rounds), "timing"):
        for contender in contenders:
            # NumPy's idle threads spin for a tenth of a second, on the next contender's cores.
            warmed = 0.0
            while warmed < 0.15:
                warmed += seconds(contender.task)
            times[contender.name].append(1000 * seconds(contender.task) / contender.count)
    medians = {name: statistics.median(values) for name, values in times.items()}
    rows = [
        [
            each.name,
            medians[each.name],
            medians.get(each.against, medians[each.name]) / medians[each.name],
            each.accuracy,
        ]
        for each in contenders
    ]
    accuracy = "objective above the optimum: median (worst)"
    print_table(["contender", "ms each", "times as fast as its baseline", accuracy], rows)
    print(f"\n{device}, {torch.get_num_threads()} threads, torch {torch.__version__}")


if __name__ == "__main__":
    run(main)
