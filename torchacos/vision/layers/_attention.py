"""A drop-in layer that reweights a feature map, or a row of tokens, by its outlier scores."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..._base.checks import check_flag
from ..._base.naming import public
from ..._base.numerics import ones_for_zeros, without_autocast
from ..._detectors.sacos import SACOS
from ..._operators.linear import product
from ._places import PlaceLayer, Places, keeps_arguments


@public("torchacos.vision")
class OutlierAttention(PlaceLayer):
    """Scale each place by how far it lies from the low-rank part of all places.

    It takes a map (B, C, H, W), video (B, C, T, H, W) or tokens (B, N, C). The output is
    x·(1 + gain·tanh(s − 1)), where s is a place's :class:`SACOS` score over the mean score. The
    gain, one a channel, starts at zero, so a new layer is the identity. It has a fixed depth and a
    soft projector, so it is continuous and never waits for the host.

    Args:
        channels: C.
        sketch_size: m. ``None`` takes 16, or C if that is less.
        columns: how many places step 1 sees, if there are as many.
        iterations, learn, ridge, spectral, seed: as in :class:`SACOS`.
        residual: also add a learned mix, zero at first, of each place's residual and its size.
        prefix_tokens: how many leading tokens, such as a class token, pass through unseen.
        channels_last: take (B, H, W, C) and (B, T, H, W, C), as Swin has them.

    Example:
        >>> import torch
        >>> from torchacos.vision import OutlierAttention
        >>> features = torch.randn(2, 64, 14, 14)
        >>> torch.equal(OutlierAttention(64)(features), features)
        True
        >>> OutlierAttention(64, prefix_tokens=1)(torch.randn(2, 197, 64)).shape
        torch.Size([2, 197, 64])
    """

    @keeps_arguments
    def __init__(
        self,
        channels: int,
        sketch_size: int | None = None,
        *,
        columns: int = 128,
        iterations: int = 4,
        learn: Sequence[str] = ("steps", "sketch"),
        ridge: float = 0.01,
        spectral: str = "eigh",
        seed: int = 0,
        residual: bool = False,
        prefix_tokens: int = 0,
        channels_last: bool = False,
    ) -> None:
        super().__init__(channels, prefix_tokens, channels_last)
        self.detector = SACOS(
            channels,
            min(channels, 16) if sketch_size is None else sketch_size,
            columns=columns,
            iterations=iterations,
            learn=learn,
            ridge=ridge,
            spectral=spectral,
            seed=seed,
        )
        self.gain = nn.Parameter(torch.zeros(channels))
        self.mix = None
        if check_flag("residual", residual):
            self.mix = nn.Parameter(torch.zeros(channels, self.detector.sketch_size + 1))

    def _initial_values(self) -> dict[str, Tensor]:
        names = ["gain"] if self.mix is None else ["gain", "mix"]
        return dict.fromkeys(names, torch.zeros((), device="cpu"))

    def scores(self, features: Tensor, valid: Tensor | None = None) -> Tensor:
        """s for each place: (B, H, W), (B, T, H, W) or (B, N). Padding and prefix tokens get 0."""
        return self._by_place(self._relative(self._places(features, valid))[0][:, 0], features)

    def _relative(self, places: Places) -> tuple[Tensor, Tensor | None]:
        """Scores (B, 1, n), and residuals (B, m, n) if they are mixed in, over the mean score."""
        valid = places.valid
        sketch = places.without_prefix(product(self.detector.sketcher().phi(), places.whole))
        detection = self.detector(sketch, valid=valid, sketched=True, scores_only=True)
        scores = detection.scores[:, None]
        if valid is None:
            mean = scores.mean(2, keepdim=True)
        else:
            mean = scores.sum(2, keepdim=True) / valid[:, None].sum(2, keepdim=True).clamp_min(1)
        mean = ones_for_zeros(mean)
        if self.mix is None or detection.projector is None:
            return scores / mean, None
        return scores / mean, product(detection.projector, sketch) / mean

    def _transform(self, places: Places) -> Tensor:
        whole = places.whole
        relative, residuals = self._relative(places)
        emphasis = places.with_zero_prefix((relative - 1).tanh()).to(whole.dtype)
        result = whole * _gate(self.gain.to(whole.dtype), emphasis, whole)
        if self.mix is None or residuals is None:
            return result
        clues = torch.cat([residuals * (1 + relative).rsqrt(), relative.log1p()], 1)
        added = places.with_zero_prefix(clues).mT.to(whole.dtype) @ self.mix.to(whole.dtype).T
        return result + added.mT.to(whole.dtype)


def _gate(gain: Tensor, emphasis: Tensor, like: Tensor) -> Tensor:
    """1 + gain·emphasis, laid out as ``like``. As a product, its gradients need no large tensor."""
    gains = torch.stack([gain, torch.ones_like(gain)], 1).expand(like.shape[0], -1, -1)
    places = torch.cat([emphasis, torch.ones_like(emphasis)], 1)
    with without_autocast(like.device):
        return places.mT.bmm(gains.mT).mT if like.stride(1) == 1 else gains.bmm(places)
