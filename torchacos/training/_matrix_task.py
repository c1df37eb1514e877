"""Training a solver's steps, or a detector's sketch, on matrices."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, Literal, cast, get_args

import torch
from torch import Tensor, nn
from torchmetrics.classification import BinaryAUROC, BinaryF1Score

from .._base.checkpoints import plain_values
from .._base.checks import check_choice, check_learn
from .._base.naming import public
from .._base.numerics import ones_for_zeros, without_autocast
from .._base.results import Decomposition, Detection
from .._detectors.acos import ACOS
from .._detectors.named import matrix_model
from .._detectors.preparation import prepare, sampled_sketch, sketch_of
from .._detectors.sacos import SACOS
from .._solvers.pursuit import Pursuit
from ._batches import matrix_batches
from ._losses import (
    log_distance_from_converged,
    log_error,
    log_leak,
    log_low_rank_error,
    without_solver_warnings,
)
from ._task import Task, in_single_precision, train_only, warn_of_unused

Batch = Mapping[str, Tensor]
LossName = Literal["labels", "converged", "objective"]
_PARTS = "steps", "sketch", "shrinkage", "prox"


@public("torchacos.training")
class MatrixTask(Task):
    """Train a pursuit or a detector on matrices, as from :class:`MatrixData`.

    A batch is matrices (B, n1, n2), a tuple that starts with them, or a dict with ``matrix`` and
    any of ``mask``, ``low_rank`` and ``outliers``.

    Args:
        model: ``"pursuit"``, ``"pcp"``, ``"sacos"`` or ``"acos"``, or any module, to which only
            ``learn``, ``loss`` and ``learning_rate`` apply. It gets the matrices, and the mask if
            there is one. A tensor that it returns is taken for L.
        learn: any of ``"steps"``, ``"sketch"``, ``"shrinkage"`` and ``"prox"``. ``None`` takes the
            steps, or whatever is not frozen in a module of your own.
        loss: ``"labels"`` compares with the batch's ``low_rank`` or ``outliers``. ``"converged"``
            needs no labels: the steps learn to give what the solve to tolerance gives. Nor does
            ``"objective"``, the solver's own. A function or module gets the model's result and the
            batch, as a dict. If its second argument is called ``target``, as in torch's losses, it
            gets L and the batch's ``low_rank``.
        in_features: n1, for a detector.
        sketch_size: m, for a detector.
        measurements: p, for ACOS.
        sketch: the kind of Φ; masked batches need ``"rows"``.
        iterations: ADMM iterations.
        ista_iterations: ISTA iterations, for ACOS.
        lam: λ.
        ridge: the soft projector's ε, for a detector.
        learning_rate: AdamW's highest.
        seed: of the detector.

    Example:
        >>> from torchacos.training import MatrixTask
        >>> task = MatrixTask("pursuit", iterations=5, loss="converged")
        >>> sum(weights.numel() for weights in task.parameters())
        15
    """

    stored_as = "MatrixTask"

    def __init__(
        self,
        model: str | nn.Module = "sacos",
        *,
        learn: Sequence[str] | None = None,
        loss: LossName | nn.Module | Callable[..., Tensor] = "labels",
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
        parts = list(check_learn(["steps"] if learn is None else learn, _PARTS))
        if not isinstance(model, str):
            warn_of_unused({"lam": lam, "ridge": ridge})
            if learn is not None:
                train_only(model, parts)
        settings = {
            "model": model,
            "learn": parts,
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
        self.loss = loss if callable(loss) else check_choice("loss", loss, get_args(LossName))
        learns_sketch = getattr(getattr(self.model, "sketch", None), "requires_grad", False)
        if loss in ("objective", "converged") and learns_sketch:
            raise ValueError(f"loss={loss!r} would shrink a learned sketch to zero: use 'labels'")
        if loss == "converged" and not isinstance(self.model, Pursuit | SACOS | ACOS):
            raise ValueError("loss='converged' is for the two pursuits, SACOS and ACOS")
        self.auc = BinaryAUROC()
        self.f1 = BinaryF1Score()

    def training_step(self, batch: Any, index: int) -> Tensor:
        parts = matrix_batches(batch)
        count = sum(len(part["matrix"]) for part in parts)
        loss = sum(self._loss(part, None) * len(part["matrix"]) for part in parts) / count
        return self._checked(cast(Tensor, loss), count)

    def predict_step(self, batch: Any, index: int = 0, dataloader_idx: int = 0) -> Any:
        """The model's result, ours as a dict, or a list of those for several shapes."""
        results = [self._result(part) for part in matrix_batches(batch)]
        results = [dict(vars(each)) if is_dataclass(each) else each for each in results]
        return results[0] if len(results) == 1 else results

    def _evaluate(self, batch: Any, stage: str, index: int, loader: int) -> None:
        for part in matrix_batches(batch):
            result: Any = self._result(part)
            count = len(part["matrix"])
            loss = self._loss(part, result)
            self.log(f"{stage}_loss", loss, prog_bar=True, batch_size=count, sync_dist=True)
            if "outliers" in part and hasattr(result, "scores"):
                relative = result.scores / ones_for_zeros(result.scores.amax(1, True))
                self._measure(stage, loader, "auc", relative, part["outliers"])
                if isinstance(result, Detection):
                    self._measure(stage, loader, "f1", result.outliers, part["outliers"])

    def _result(self, batch: Batch) -> Any:
        with in_single_precision(), without_autocast(self.device):
            return self.model(*(batch[name] for name in ("matrix", "mask") if name in batch))

    def _loss(self, batch: Batch, result: Any) -> Tensor:
        """In single precision at least. ``result`` is the model's, if that is at hand."""
        with in_single_precision(), without_autocast(self.device):
            if callable(self.loss):
                result = self._result(batch) if result is None else result
                if _takes_target(self.loss):
                    return self.loss(_low_rank_of(result), _label(batch, "low_rank"))
                return self.loss(result, batch)
            if self.loss == "converged":
                return _distance_from_converged(self.model, batch).mean()
            return self._named_loss(batch, result).mean()

    def _named_loss(self, batch: Batch, result: Any) -> Tensor:
        labelled = self.loss == "labels"
        if isinstance(self.model, ACOS):
            detection, truth = _detect_with_truth(self.model, batch)
            if labelled:
                return log_error(detection.scores, truth * _label(batch, "outliers"))
            return ones_for_zeros(detection.objective).log() + log_error(detection.scores, truth)
        result = self._result(batch) if result is None else result
        if not labelled:
            if not hasattr(result, "objective"):
                raise ValueError("this model's result has no objective: give another loss")
            return ones_for_zeros(result.objective).log()
        if hasattr(result, "scores") and not hasattr(result, "low_rank"):
            return log_leak(result.scores, _label(batch, "outliers"))
        is_by_column = type(result) is Decomposition
        compare = log_low_rank_error if is_by_column else log_error
        return compare(_low_rank_of(result), _label(batch, "low_rank"))


def _label(batch: Batch, name: str) -> Tensor:
    if name not in batch:
        raise ValueError(
            f"this loss needs a dict with {name!r} beside 'matrix': without labels, set "
            "loss='converged'"
        )
    return batch[name]


def _low_rank_of(result: Any) -> Tensor:
    if isinstance(result, Mapping):
        result = result.get("low_rank", result)
    low_rank = getattr(result, "low_rank", result)
    if not isinstance(low_rank, Tensor):
        raise ValueError(
            f"the model returned a {type(result).__name__} with no low_rank: return L, or give a "
            "loss that takes (result, batch)"
        )
    return low_rank


def _takes_target(loss: Callable[..., Tensor]) -> bool:
    function = loss.forward if isinstance(loss, nn.Module) else loss
    return list(inspect.signature(function).parameters)[1:2] == ["target"]


def _distance_from_converged(model: Any, batch: Batch) -> Tensor:
    if isinstance(model, Pursuit):
        return log_distance_from_converged(model, batch["matrix"], batch.get("mask"))
    prepared = prepare(model, batch["matrix"], batch.get("mask"))
    sketch = sketch_of(model, prepared.data, prepared.phi)
    measured = None if isinstance(model, ACOS) else sketch
    sample = sampled_sketch(model, prepared, measured, screens=True).sample
    loss = log_distance_from_converged(model.pursuit, *sample, is_sample=True)
    if not isinstance(model, ACOS) or model.steps is None:
        return loss
    # Step 2 learns by itself, from the subspace as it now is.
    reference = copy.deepcopy(model)
    reference.steps = None
    with torch.no_grad(), without_solver_warnings():
        subspace = model.learn_subspace(*sample)
        target = reference.detect_in_sketch(subspace, *sketch).scores
    return loss + log_error(model.detect_in_sketch(subspace, *sketch).scores, target)


def _detect_with_truth(acos: ACOS, batch: Batch) -> tuple[Detection, Tensor]:
    """ACOS's result, and |φ P⊥ Φ M|, which step 2 estimates and training can simply compute."""
    prepared = prepare(acos, batch["matrix"], batch.get("mask"))
    sketch = sketch_of(acos, prepared.data, prepared.phi)
    subspace = acos.learn_subspace(*sampled_sketch(acos, prepared, None, screens=True).sample)
    truth = acos.probed(subspace, *sketch).detach().abs()
    return acos.detect_in_sketch(subspace, *sketch), truth
