"""The figures of ``torchacos evaluate`` as metrics, which keep their precision on any device."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from .._base.naming import public
from ..vision._metrics import Quality
from ..vision._verdict import Verdict

_UNIT = 2**30  # sums are kept as integers, which no precision casts and every device has


class _Summed(Metric):
    totals: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.add_state("totals", torch.zeros(count, dtype=torch.int64), "sum")


@public("torchacos.training")
class MaxF(_Summed):
    """The max F of maps against masks, as ``torchacos evaluate`` has it."""

    def __init__(self) -> None:
        super().__init__(len(Quality().totals))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.totals.is_floating_point():  # as earlier releases pickled it
            self.totals = (self.totals * _UNIT).round().long()
            self._defaults["totals"] = torch.zeros_like(self.totals)

    def update(self, maps: Tensor, masks: Tensor) -> None:
        quality = Quality()
        for saliency, mask in zip(maps, masks, strict=True):
            quality.add(saliency, mask)
        self.totals += (quality.totals * _UNIT).round().long().to(self.totals.device)

    def compute(self) -> Tensor:
        max_f = Quality(self.totals.cpu().double() / _UNIT).summary()["max_f"]
        return torch.tensor(max_f, dtype=torch.float32, device=self.totals.device)


@public("torchacos.training")
class VerdictMetric(_Summed):
    """The counts behind the other figures of ``torchacos evaluate``, over all processes."""

    def __init__(self) -> None:
        super().__init__(len(Verdict().totals))

    def update(self, maps: Tensor, masks: Tensor, threshold: float) -> None:
        verdict = Verdict(threshold)
        for saliency, mask in zip(maps, masks, strict=True):
            verdict.add(saliency, mask)
        self.totals += torch.from_numpy(verdict.totals).to(self.totals.device)

    def compute(self) -> Tensor:
        return self.totals
