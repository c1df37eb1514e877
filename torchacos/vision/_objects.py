"""The small network whose features the ``objects`` preset sketches."""

import torch
from torch import Tensor, nn

from ._images import resize, stretched_rgb

_INPUT_SIZE = 128


def _block(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation, bias=False)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.ReLU(inplace=True))


class ObjectFeatures(nn.Module):
    """A U-shaped network from (B, C, H, W) to (B, 16, 32, 32). Its weights follow from ``seed``."""

    channels = 16

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.fine = nn.Sequential(_block(3, 16, 2), _block(16, 32, 2), _block(32, 32))
            self.middle = nn.Sequential(_block(32, 48, 2), _block(48, 48))
            self.coarse = _block(48, 64, 2)
            self.wide = nn.Sequential(_block(64, 64), _block(64, 64, dilation=2))
            self.context = nn.Conv2d(64, 64, 1)
            self.to_middle, self.merge_middle = nn.Conv2d(64, 48, 1), _block(48, 48)
            self.to_fine, self.merge_fine = nn.Conv2d(48, 32, 1), _block(32, 32)
            self.head = nn.Conv2d(32, self.channels, 1)

    def forward(self, images: Tensor) -> Tensor:
        small = stretched_rgb(images, (_INPUT_SIZE, _INPUT_SIZE))
        centred = 4 * (small - small.mean((2, 3), keepdim=True))
        fine = self.fine(centred.to(self.head.weight.dtype, memory_format=torch.channels_last))
        middle = self.middle(fine)
        coarse = self.coarse(middle)
        coarse = coarse + self.wide(coarse + self.context(coarse.mean((2, 3), keepdim=True)))
        middle = self.merge_middle(middle + resize(self.to_middle(coarse), middle.shape[2:]))
        fine = self.merge_fine(fine + resize(self.to_fine(middle), fine.shape[2:]))
        # Zero padding would draw an object into a flat image.
        varied = small.amax((1, 2, 3), keepdim=True).sign()
        return self.head(fine).tanh().to(images.dtype) * varied
