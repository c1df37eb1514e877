"""Training a saliency model through its detector."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, cast

import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError
from torchmetrics.classification import BinaryAUROC

from .._base.checkpoints import plain_values
from .._base.checks import check_choice, check_learn
from .._base.naming import public
from .._base.numerics import ones_for_zeros, result_dtype, without_autocast
from .._base.runtime import if_given
from .._detectors.detector import Detector
from .._media.reading.masks import resized_target
from .._operators.images import size_of, to_float
from ..vision import Saliency, SaliencyResult
from ..vision._verdict import Verdict, known
from ..vision.features import PatchImage
from ..vision.saliency._model import from_recipe, note_training, restore_training
from ..vision.saliency._presets import recipe_of_task
from ..vision.saliency._sharing import backbone_record, check_backbone
from ..vision.saliency._targets import TARGET_PARTS
from ._batches import ImageBatch, image_batches
from ._losses import (
    correlation_loss,
    log_distance_from_converged,
    overlap_loss,
    segmentation_loss,
    target_loss,
)
from ._metrics import MaxF, VerdictMetric
from ._pictures import log_maps
from ._task import Task, in_single_precision, train_only, warn_of_unused

_PARTS = "steps", "sketch", "features", "weighting", "refinement", "shrinkage", "prox"
_HEAD = "steps", "sketch", "weighting", "refinement"  # all of ``objects-hq`` but its backbone
_LOSSES = "correlation", "overlap", "segmentation", "targets", "objective", "converged"
_NEED_NO_MASKS = "objective", "converged"
_RATE = 0.01
_HEAD_RATE = 0.004
_FEATURE_RATE = 1e-4  # for features that are trained already, which a higher one would wreck
_COARSE_SHARE = 0.5  # of the segmentation loss, for the scores before their refinement


@public("torchacos.training")
class SaliencyTask(Task):
    """Train a :class:`~torchacos.vision.Saliency` on batches of images and masks.

    A batch is images (B, C, H, W), a tuple that starts with images and masks (B, 1, H, W), or a
    dict with ``image`` and ``mask``. Pixels where a mask is negative or NaN are ignored.

    Args:
        model: a preset's name, or a model of your own, to which only ``learn``, the loss and the
            optimiser's arguments apply.
        learn: any of ``"steps"``, ``"sketch"``, ``"features"``, ``"weighting"``,
            ``"refinement"``, ``"shrinkage"`` and ``"prox"``. ``None`` takes the sketch, all of
            ``"objects-hq"`` but its backbone, all of ``"small-targets"``, or whatever is not frozen
            in a model of your own.
        loss: ``"correlation"`` or ``"overlap"`` of the scores with the masks, ``"segmentation"`` of
            the maps, ``"targets"`` for subjects of a few pixels, or a function of maps and masks.
            ``"converged"`` needs no masks: the steps
            learn to give what the solve to tolerance gives. Nor does ``"objective"``, the solver's
            own, which is a poor guide to the maps. ``None`` chooses by what is learned.
        sketch_size: replaces the preset's.
        iterations: replaces the preset's; learned steps need a number here or there.
        ista_iterations: replaces the preset's.
        lam: replaces the preset's.
        ridge: replaces the preset's projector.
        pretrained: start from the preset's shipped weights, if it has any.
        learning_rate: AdamW's highest. ``None`` takes 0.01, less for ``"objects-hq"``, and 0.0001
            if trained features learn.
        weight_decay: AdamW's.
        seed: of the sketch, the column sample and new weights.
        backbone: the name or folder of the preset's DINOv2 network.
        cell: for ``"objects-hq"``, the pixels along a side of a patch, which keeps an image's shape
            and detail. ``None`` squeezes it to a square.
        targets: for ``"small-targets"``: ``"bright"``, ``"dark"`` or ``"both"``.
        head: for ``"objects-hq"``: ``"subspaces"``, or with ``pretrained=False`` ``"convolution"``,
            which learns small defects better.

    Example:
        >>> from torchacos.training import SaliencyTask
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
        learn: Sequence[str] | None = None,
        loss: str | Callable[[Tensor, Tensor], Tensor] | None = None,
        sketch_size: int | None = None,
        iterations: int | None = None,
        ista_iterations: int | None = None,
        lam: float | None = None,
        ridge: float | None = None,
        pretrained: bool = True,
        learning_rate: float | None = None,
        weight_decay: float = 0.0,
        seed: int = 0,
        backbone: str | PathLike[str] | None = None,
        cell: float | None = None,
        targets: str | None = None,
        head: str | None = None,
    ) -> None:
        detector = {
            "sketch_size": sketch_size,
            "iterations": iterations,
            "ista_iterations": ista_iterations,
            "lam": lam,
            "ridge": ridge,
        }
        if cell is not None and model != "objects-hq":
            raise ValueError("only the preset 'objects-hq' has a cell")
        if learn is None and isinstance(model, str):
            learn = _default_parts(model, loss, head)
        parts = None if learn is None else list(check_learn(learn, _PARTS))
        settings = plain_values(
            {
                "model": model,
                "learn": parts,
                **detector,
                "pretrained": pretrained,
                "weight_decay": weight_decay,
                "seed": seed,
                "backbone": None if backbone is None else str(backbone),
                "cell": cell,
                **if_given(targets=targets, head=head),
            }
        )
        if isinstance(model, str):
            model = _preset_for(settings, loss)
        else:
            warn_of_unused({**detector, "backbone": backbone, "head": head})
            if parts is not None:
                train_only(model, parts)
        settings["loss"] = loss = _default_loss(model) if loss is None else loss
        rate = _default_rate(model, pretrained) if learning_rate is None else learning_rate
        super().__init__(model, settings | plain_values({"learning_rate": rate}))
        self.loss = loss if callable(loss) else check_choice("loss", loss, _LOSSES)
        self.auc = BinaryAUROC(thresholds=256)
        self.max_f = MaxF()
        self.mae = MeanAbsoluteError()
        self.kept_features: dict[int, Tensor] = {}
        self.verdict = VerdictMetric()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "verdict" not in self._modules:  # as earlier releases pickled it
            self.verdict = VerdictMetric()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchacos"]["threshold"] = getattr(self.model, "threshold", None)
        checkpoint["torchacos"]["backbone"] = backbone_record(self.model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        header = checkpoint.get("torchacos", {})
        check_backbone(self.model, header.get("backbone"), "the checkpoint")
        restore_training(self.model, header)

    def on_train_start(self) -> None:
        super().on_train_start()
        note_training(self.model)

    def on_validation_epoch_end(self) -> None:
        """While it trains, the model takes the threshold that is best on the validation images."""
        verdict = self._logged_verdict("val")
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.model.threshold = verdict.best_threshold()

    def on_test_epoch_end(self) -> None:
        self._logged_verdict("test")

    def _logged_verdict(self, stage: str) -> Verdict:
        """Of the first loader."""
        verdict = Verdict(self.model.threshold)
        if self.verdict.update_called:
            verdict.totals = self.verdict.compute().cpu().numpy().copy()
            self.verdict.reset()
        with in_single_precision():
            for name, value in known(verdict.summary()).items():
                self.log(f"{stage}_{name}", value, sync_dist=True)
        return verdict

    def training_step(self, batch: Any, index: int) -> Tensor:
        parts = image_batches(batch)
        loss = torch.stack([self._loss(part) for part in parts]).mean()
        return self._checked(loss, sum(len(part.images) for part in parts))

    @in_single_precision()
    def predict_step(self, batch: Any, index: int = 0, dataloader_idx: int = 0) -> Any:
        """The maps (B, 1, H, W), or a list of (1, H, W) if the images come as a list."""
        parts = image_batches(batch)
        return self.model(
            parts[0].images if len(parts) == 1 else [each.images[0] for each in parts]
        )

    @in_single_precision()
    def _evaluate(self, batch: Any, stage: str, index: int, loader: int) -> None:
        for place, part in enumerate(image_batches(batch)):
            images, masks, _ = part
            is_shown = index == place == 0 and bool(self.loggers)
            result = self.model.analyse(images) if masks is not None or is_shown else None
            loss = self._loss(part, result)
            self.log(f"{stage}_loss", loss, prog_bar=True, batch_size=len(images), sync_dist=True)
            if result is None:
                continue
            maps = result.maps.float()
            if is_shown and not self.trainer.sanity_checking:
                log_maps(
                    self, f"{stage}_maps" + (f"_{loader}" if loader else ""), images, maps, masks
                )
            if masks is not None:
                masks = resized_target(masks.flatten(0, 1), size_of(maps))[:, None]
                values = maps[masks >= 0]
                labels = masks[masks >= 0] > 0.5
                self._measure(stage, loader, "auc", values, labels)
                self._measure(stage, loader, "max_f", maps, masks)
                if loader == 0:
                    self.verdict.update(maps, masks, self.model.threshold)
                self._measure(stage, loader, "mae", values, labels.to(values))

    @in_single_precision()
    def _loss(self, batch: ImageBatch, result: SaliencyResult | None = None) -> Tensor:
        """``result`` is the model's for this batch, if that is at hand."""
        images, masks, _ = batch
        if self.loss in _NEED_NO_MASKS and isinstance(self.model.features, PatchImage):
            raise ValueError(f"loss={self.loss!r} is for SACOS and ACOS: small targets need masks")
        if self.loss == "converged":
            pursuit = cast(Detector, self.model.detector).pursuit
            samples = self.model.sampled_sketches(images)
            with without_autocast(images.device):
                return torch.cat(
                    [
                        log_distance_from_converged(pursuit, each, None, is_sample=True)
                        for each in samples
                    ]
                ).mean()
        if self.loss == "objective":
            scales = self.model.grid_scores(images).scales
            return torch.cat([ones_for_zeros(each.objective).log() for each in scales]).mean()
        if masks is None:
            raise ValueError(
                f"loss={self.loss!r} needs masks (B, 1, H, W) beside the images: give some, or set "
                "loss='converged'"
            )
        if self.loss in ("correlation", "overlap"):
            scores = self.model.grid_scores(images).scores
            compare = overlap_loss if self.loss == "overlap" else correlation_loss
            with without_autocast(scores.device):
                return compare(scores.to(result_dtype(scores)), masks.to(result_dtype(scores)))
        result = result or self._analysed(batch)
        with without_autocast(images.device):
            maps = result.maps.to(result_dtype(result.maps))
            if callable(self.loss):
                return self.loss(maps, masks.to(maps))
            if self.loss == "targets":
                return target_loss(maps, masks.to(maps))
            loss = segmentation_loss(maps, masks.to(maps))
            if self.model.weighting is None:
                return loss
            coarse = resized_target(masks.flatten(0, 1), size_of(result.scores))[:, None]
            coarse = (coarse / getattr(self.model.weighting, "marked_share", 1)).clamp(-1, 1)
            return loss + _COARSE_SHARE * segmentation_loss(result.scores.to(maps), coarse.to(maps))

    def _analysed(self, batch: ImageBatch) -> SaliencyResult:
        """Frozen features of pictures that have keys are computed once, and kept on the host."""
        images, _, keys = batch
        has_grid = not isinstance(self.model.features, PatchImage)
        if keys is None or not has_grid or _learns_features(self.model):
            return self.model.analyse(images)
        kept = self.kept_features
        names = keys.tolist()
        new = [at for at, name in enumerate(names) if name not in kept]
        if new:
            with torch.no_grad():
                grids = self.model.features(to_float(images[new]))
            if not isinstance(grids, Tensor):  # one for each scale
                return self.model.analyse(images)
            for at, grid in zip(new, grids, strict=True):
                kept[names[at]] = grid.to(
                    "cpu", torch.float16, memory_format=torch.contiguous_format
                )
        features = torch.stack([kept[name] for name in names]).to(images.device).float()
        return self.model.analyse_features(features, images)


def _default_parts(preset: str, loss: object, head: str | None) -> Sequence[str]:
    if head == "convolution":
        return "weighting", "refinement"
    if loss in _NEED_NO_MASKS:
        return ["steps"]
    if preset == "small-targets":
        return TARGET_PARTS
    return _HEAD if preset == "objects-hq" else ["sketch"]


def _preset_for(settings: dict[str, Any], loss: object) -> Saliency:
    name = settings["model"]
    parts = settings["learn"]
    if loss in _NEED_NO_MASKS and parts != ["steps"]:
        raise ValueError(
            f"loss={loss!r} can train only learn=['steps']: it would shrink a learned sketch or "
            "features to zero"
        )
    if "features" in parts and name != "objects":
        raise ValueError(f"only 'objects' has features to learn, not {name!r}")
    model = from_recipe(recipe_of_task(settings, None, pretrained=settings["pretrained"]))
    train_only(model, parts)
    return model


def _learns_features(model: Saliency) -> bool:
    return any(each.requires_grad for each in model.get_submodule("features").parameters())


def _default_loss(model: Saliency) -> str:
    if isinstance(model.features, PatchImage):
        return "targets"
    if model.weighting is not None:
        return "segmentation"
    return "overlap" if _learns_features(model) else "correlation"


def _default_rate(model: Saliency, pretrained: bool) -> float:
    if pretrained and _learns_features(model):
        return _FEATURE_RATE
    has_head = model.weighting is not None or isinstance(model.features, PatchImage)
    return _HEAD_RATE if has_head else _RATE
