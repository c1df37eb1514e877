"""Training a solver's steps, or a detector's sketch, on matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics.classification import BinaryAUROC, BinaryF1Score

from .._acos import ACOS
from .._checks import check_choice, check_learn
from .._detector import pick
from .._numerics import divisor, product
from .._pursuit import OutlierPursuit
from .._results import Decomposition, Detection
from .._sacos import SACOS
from ._task import Task

Batch = Mapping[str, Tensor]


def log_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of each sample's relative error, which weighs each digit gained alike."""
    squares = (estimate - truth).square().flatten(1).sum(1)
    return (squares / divisor(truth.square().flatten(1).sum(1)) + 1e-12).log() / 2


def log_leak(scores: Tensor, outliers: Tensor) -> Tensor:
    """The logarithm of the inliers' RMS score over the outliers' geometric mean score."""
    squares = (scores / divisor(scores.amax(1, keepdim=True))).square() + 1e-12
    inliers = (squares * ~outliers).sum(1) / (~outliers).sum(1).clamp_min(1)
    return (
        divisor(inliers).log() - (squares.log() * outliers).sum(1) / outliers.sum(1).clamp_min(1)
    ) / 2


class MatrixTask(Task):
    """Train Outlier Pursuit, SACOS or ACOS on batches like those of :class:`PlantedData`.

    Args:
        model: ``"pursuit"``, ``"sacos"`` or ``"acos"``, or such a module of your own, to which
            only ``loss`` and ``learning_rate`` apply.
        learn: any of ``"steps"`` and ``"sketch"``.
        loss: ``"labels"`` compares with the batch's ``low_rank`` or ``outliers``. ``"objective"``
            is the solver's own, and needs only ``matrix``.
        in_features: n1, for a detector.
        sketch_size: m, for a detector.
        measurements: p, for ACOS.
        sketch: the kind of Φ; masked batches need ``"rows"``.
        iterations: ADMM layers.
        ista_iterations: ISTA layers, for ACOS.
        lam: λ.
        ridge: the soft projector's ε, for a detector.
        learning_rate: AdamW's highest.
        seed: of the detector.

    Example:
        >>> task = MatrixTask("pursuit", iterations=5, loss="objective")
        >>> sum(weights.numel() for weights in task.parameters())
        15
    """

    stored_as = "MatrixTask"

    def __init__(
        self,
        model: str | OutlierPursuit | SACOS | ACOS = "sacos",
        *,
        learn: Sequence[str] = ("steps",),
        loss: str = "labels",
        in_features: int = 100,
        sketch_size: int = 20,
        measurements: int | float = 0.2,
        sketch: str = "gaussian",
        iterations: int | None = 5,
        ista_iterations: int = 30,
        lam: float | None = None,
        ridge: float | None = None,
        learning_rate: float = 0.05,
        seed: int = 0,
    ) -> None:
        learn = list(check_learn(learn, ("steps", "sketch")))
        solver: dict[str, Any] = {"learn": learn, "iterations": iterations, "lam": lam}
        detector = solver | {"in_features": in_features, "sketch_size": sketch_size}
        detector |= {"sketch": sketch, "ridge": ridge, "seed": seed}
        acos = detector | {"measurements": measurements, "ista_iterations": ista_iterations}
        settings = acos | {"model": model, "loss": loss, "learning_rate": learning_rate}
        if isinstance(model, str):
            kinds = {
                "pursuit": (OutlierPursuit, solver),
                "sacos": (SACOS, detector),
                "acos": (ACOS, acos),
            }
            kind, arguments = kinds[check_choice("model", model, kinds)]
            model = kind(**arguments)
        super().__init__(model, settings)
        self.loss = check_choice("loss", loss, ("labels", "objective"))
        if loss == "objective" and "sketch" in getattr(model, "learn", ()):
            raise ValueError("loss='objective' would shrink a learned sketch to zero: use 'labels'")
        self.auc, self.f1 = BinaryAUROC(), BinaryF1Score()

    def _run(self, batch: Batch) -> tuple[Tensor, Detection | Decomposition]:
        found = self.model(batch["matrix"], batch.get("mask"))
        if self.loss == "objective":
            losses = divisor(found.objective).log()
            if isinstance(self.model, ACOS):
                losses = losses + log_error(found.scores, _uncompressed(self.model, batch))
            return losses.mean(), found
        label = "low_rank" if isinstance(found, Decomposition) else "outliers"
        if label not in batch:
            raise ValueError(f"loss='labels' needs {label!r} in the batch: or set loss='objective'")
        if isinstance(found, Decomposition):
            # The labels say nothing of L at the outliers, where any point of the span will do.
            inliers = batch["low_rank"].any(1, keepdim=True)
            return log_error(found.low_rank * inliers, batch["low_rank"]).mean(), found
        if isinstance(self.model, ACOS):
            truth = _uncompressed(self.model, batch) * batch["outliers"]
            return log_error(found.scores, truth).mean(), found
        return log_leak(found.scores, batch["outliers"]).mean(), found

    def training_step(self, batch: Batch, index: int) -> Tensor:
        return self._checked(self._run(batch)[0], len(batch["matrix"]))

    def validation_step(self, batch: Batch, index: int) -> None:
        loss, found = self._run(batch)
        options: dict[str, Any] = {"prog_bar": True, "batch_size": len(batch["matrix"])}
        self.log("val_loss", loss, sync_dist=True, **options)
        if "outliers" in batch:
            self.auc.update(found.scores / divisor(found.scores.amax(1, True)), batch["outliers"])
            self.log("val_auc", self.auc, **options)
            if isinstance(found, Detection):
                self.f1.update(found.outliers, batch["outliers"])
                self.log("val_f1", self.f1, **options)


@torch.no_grad()
def _uncompressed(acos: ACOS, batch: Batch) -> Tensor:
    """|φ P⊥ Φ M|, which step 2 estimates and which training can simply compute."""
    matrix, observed = acos._accept(batch["matrix"], batch.get("mask"))
    phi, columns = acos.first_operators(matrix.shape[-1])
    sketch = product(phi, matrix)
    subspace = acos.learn_subspace(pick(sketch, columns), pick(observed, columns))
    return acos._probed(subspace, sketch, observed).abs()
