"""Training a saliency model through its detector."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, Metric
from torchmetrics.classification import BinaryAUROC

from .._core.checks import check_choice, check_learn
from .._core.numerics import ones_for_zeros, result_dtype, without_autocast
from .._runtime.naming import public
from .._storage.checkpoints import plain_values
from ..vision import Saliency
from ..vision._metrics import Quality
from ..vision._presets import recipe_of_task
from ..vision._saliency import from_recipe
from ._losses import correlation_loss, overlap_loss
from ._task import Task, in_single_precision


@public("torchacos.training")
class MaxF(Metric):
    """The max F of maps against masks, as ``torchacos evaluate`` has it."""

    totals: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("totals", Quality().totals, "sum")

    def update(self, maps: Tensor, masks: Tensor) -> None:
        quality = Quality()
        for saliency, mask in zip(maps, masks, strict=True):
            quality.add(saliency, mask)
        self.totals += quality.totals.to(self.totals)

    def compute(self) -> Tensor:
        return self.totals.new_tensor(Quality(self.totals).summary()["max_f"])


@public("torchacos.training")
class SaliencyTask(Task):
    """Train a :class:`~torchacos.vision.Saliency` on batches of images and masks.

    Batches are ``(images, masks)``, (B, C, H, W) and (B, 1, H, W), or ``(images,)``.

    Args:
        model: a preset's name, or a model of your own, to which only the loss and the optimiser's
            arguments apply.
        learn: any of ``"steps"``, ``"sketch"`` and ``"features"`` (of ``"objects"``).
        loss: ``"correlation"`` or ``"overlap"`` with the masks, or ``"objective"``, that of the
            solver, which needs no masks.
        sketch_size: replaces the preset's.
        iterations: replaces the preset's; learned steps need a number here or there.
        ista_iterations: replaces the preset's.
        lam: replaces the preset's.
        ridge: replaces the preset's projector.
        pretrained: start from the preset's shipped weights, if it has any.
        learning_rate: AdamW's highest.
        weight_decay: AdamW's.
        seed: of the sketch, the column sample and new weights.

    Example:
        >>> task = SaliencyTask("paper", learn=["sketch"], sketch_size=5, iterations=5)
        >>> [tuple(weights.shape) for weights in task.parameters()]
        [(5, 100)]
    """

    stored_as = "SaliencyTask"
    model: Saliency

    def __init__(
        self,
        model: str | Saliency = "paper",
        *,
        learn: Sequence[str] = ("sketch",),
        loss: str = "correlation",
        sketch_size: int | None = None,
        iterations: int | None = None,
        ista_iterations: int | None = None,
        lam: float | None = None,
        ridge: float | None = None,
        pretrained: bool = True,
        learning_rate: float = 0.01,
        weight_decay: float = 0.0,
        seed: int = 0,
    ) -> None:
        learn = list(check_learn(learn, ("steps", "sketch", "features")))
        settings = {
            "model": model,
            "learn": learn,
            "loss": loss,
            "sketch_size": sketch_size,
            "iterations": iterations,
            "ista_iterations": ista_iterations,
            "lam": lam,
            "ridge": ridge,
            "pretrained": pretrained,
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
            "seed": seed,
        }
        settings = plain_values(settings)
        check_choice("loss", loss, ("correlation", "overlap", "objective"))
        if isinstance(model, str):
            if loss == "objective" and learn != ["steps"]:
                raise ValueError(
                    "loss='objective' can train only learn=['steps']: a sketch or features "
                    "would lower it by shrinking to zero"
                )
            if "features" in learn and model != "objects":
                raise ValueError(f"only 'objects' has features to learn, not {model!r}")
            model = from_recipe(recipe_of_task(settings, None, pretrained=pretrained))
            model.get_submodule("features").requires_grad_("features" in learn)
        super().__init__(model, settings)
        self.loss = loss
        self.auc, self.max_f, self.mae = BinaryAUROC(thresholds=256), MaxF(), MeanAbsoluteError()

    @in_single_precision()
    def _loss(self, images: Tensor, masks: Tensor | None = None) -> Tensor:
        scores, _, detections = self.model.grid_scores(images)
        if self.loss == "objective":
            return torch.cat([ones_for_zeros(found.objective).log() for found in detections]).mean()
        if masks is None:
            raise ValueError(f"loss={self.loss!r} needs masks: give some, or set loss='objective'")
        compare = overlap_loss if self.loss == "overlap" else correlation_loss
        with without_autocast(scores.device):
            return compare(*(each.to(result_dtype(scores)) for each in (scores, masks)))

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        return self._checked(self._loss(*batch), len(batch[0]))

    @in_single_precision()
    def validation_step(self, batch: Sequence[Tensor], index: int) -> None:
        options: dict[str, Any] = {"prog_bar": True, "batch_size": len(batch[0])}
        self.log("val_loss", self._loss(*batch), sync_dist=True, **options)
        if len(batch) > 1:
            maps, masks = self.model(batch[0]).float(), batch[1] > 0.5
            self.auc.update(maps, masks)
            self.max_f.update(maps, masks)
            self.mae.update(maps.contiguous(), masks.to(maps))
            self.log_dict(
                {"val_auc": self.auc, "val_max_f": self.max_f, "val_mae": self.mae}, **options
            )
