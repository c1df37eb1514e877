"""Training a solver's steps, or a detector's sketch, on matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torchmetrics.classification import BinaryAUROC, BinaryF1Score

from .._columns.sketch import MaskedMatrix
from .._core.checks import check_choice, check_learn
from .._core.numerics import ones_for_zeros, result_dtype, without_autocast
from .._core.results import Decomposition, Detection
from .._detectors.acos import ACOS
from .._detectors.compressive import CompressivePCP
from .._detectors.named import matrix_model
from .._detectors.sacos import SACOS
from .._operators.linear import product
from .._runtime.naming import public
from .._solvers.component_pursuit import PrincipalComponentPursuit
from .._solvers.pursuit import OutlierPursuit, Pursuit
from .._storage.checkpoints import plain_values
from ._losses import log_error, log_leak, log_low_rank_error
from ._task import Task, in_single_precision

Batch = Mapping[str, Tensor]


@public("torchacos.training")
class MatrixTask(Task):
    """Train a pursuit or a detector on batches like those of :class:`PlantedData`.

    Args:
        model: ``"pursuit"``, ``"pcp"``, ``"sacos"`` or ``"acos"``, or a module of your own, to
            which only ``loss`` and ``learning_rate`` apply.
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
        model: str
        | OutlierPursuit
        | PrincipalComponentPursuit
        | SACOS
        | ACOS
        | CompressivePCP = "sacos",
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
        settings = {
            "model": model,
            "learn": learn,
            "loss": loss,
            "in_features": in_features,
            "sketch_size": sketch_size,
            "measurements": measurements,
            "sketch": sketch,
            "iterations": iterations,
            "ista_iterations": ista_iterations,
            "lam": lam,
            "ridge": ridge,
            "learning_rate": learning_rate,
            "seed": seed,
        }
        settings = plain_values(settings)
        super().__init__(matrix_model(settings) if isinstance(model, str) else model, settings)
        self.loss = check_choice("loss", loss, ("labels", "objective"))
        if loss == "objective" and "sketch" in getattr(self.model, "learn", ()):
            raise ValueError("loss='objective' would shrink a learned sketch to zero: use 'labels'")
        self.auc, self.f1 = BinaryAUROC(), BinaryF1Score()

    def _run(self, batch: Batch) -> tuple[Tensor, Detection | Decomposition]:
        """The loss, in single precision at least, and the model's result."""
        batch = {
            name: x.to(result_dtype(x)) if x.is_floating_point() else x for name, x in batch.items()
        }
        with in_single_precision(), without_autocast(self.device):
            return self._loss(batch)

    def _loss(self, batch: Batch) -> tuple[Tensor, Detection | Decomposition]:
        labelled = self.loss == "labels"
        label = "low_rank" if isinstance(self.model, Pursuit) else "outliers"
        if labelled and label not in batch:
            raise ValueError(f"loss='labels' needs {label!r} in the batch: or set loss='objective'")
        if isinstance(self.model, ACOS):
            found, truth = _detect_with_truth(self.model, batch)
            if labelled:
                return log_error(found.scores, truth * batch["outliers"]).mean(), found
            return (
                ones_for_zeros(found.objective).log() + log_error(found.scores, truth)
            ).mean(), found
        found = self.model(*(batch[name] for name in ("matrix", "mask") if name in batch))
        if not labelled:
            return ones_for_zeros(found.objective).log().mean(), found
        if isinstance(self.model, PrincipalComponentPursuit):
            return log_error(found.low_rank, batch["low_rank"]).mean(), found
        if isinstance(found, Decomposition):
            return log_low_rank_error(found.low_rank, batch["low_rank"]).mean(), found
        return log_leak(found.scores, batch["outliers"]).mean(), found

    def training_step(self, batch: Batch, index: int) -> Tensor:
        return self._checked(self._run(batch)[0], len(batch["matrix"]))

    def validation_step(self, batch: Batch, index: int) -> None:
        loss, found = self._run(batch)
        options: dict[str, Any] = {"prog_bar": True, "batch_size": len(batch["matrix"])}
        self.log("val_loss", loss, sync_dist=True, **options)
        if "outliers" in batch:
            self.auc.update(
                found.scores / ones_for_zeros(found.scores.amax(1, True)), batch["outliers"]
            )
            self.log("val_auc", self.auc, **options)
            if isinstance(found, Detection):
                self.f1.update(found.outliers, batch["outliers"])
                self.log("val_f1", self.f1, **options)


def _detect_with_truth(acos: ACOS, batch: Batch) -> tuple[Detection, Tensor]:
    """ACOS's result, and |φ P⊥ Φ M|, which step 2 estimates and training can simply compute."""
    matrix, mask = acos.accept(batch["matrix"], batch.get("mask"))
    phi, columns = acos.first_operators(matrix.shape[-1])
    sketch, observed = product(phi, matrix), acos.sketcher().observed(mask)
    subspace = acos.learn_subspace(*MaskedMatrix(sketch, observed).take(columns))
    truth = acos.probed(subspace, sketch, observed).detach().abs()
    return acos.detect_in_sketch(subspace, sketch, observed), truth
