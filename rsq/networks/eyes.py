"""The convolutions of the `conv` network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rsq.networks.base import Picture

PATCHES = 16  # along the shorter side of an image, if it has the pixels
PLACED = 4  # channels that keep their place in the image


class Eyes(nn.Module):
    """From [batch, inputs] to [batch, width]: what is seen in each image, and the other inputs as they are."""

    def __init__(self, inputs: int, pictures: Sequence[Picture], frames: int, channels: int) -> None:
        super().__init__()
        self.sizes = [math.prod(each) for each in pictures]
        self.frames = frames
        self.eyes = nn.ModuleList(eyes := [_Eye(each, frames, channels) for each in pictures])
        self.width = inputs - frames * sum(self.sizes) + sum(eye.width for eye in eyes)

    def forward(self, inputs: Tensor) -> Tensor:
        pixels = self.frames * sum(self.sizes)
        images = inputs[:, :pixels].detach().reshape(-1, self.frames, sum(self.sizes)).split(self.sizes, -1)
        return torch.cat([*(eye(image) for eye, image in zip(self.eyes, images, strict=True)), inputs[:, pixels:]], -1)


class _Eye(nn.Module):
    """Gives what is anywhere in view, which is quickly learned, and a few channels of what is where."""

    def __init__(self, picture: Picture, frames: int, channels: int) -> None:
        super().__init__()
        self.shape = frames * picture.before, *picture[1:]
        patch = max(1, min(picture.rows, picture.columns) // PATCHES)
        margins = [(-side % patch + 1) // 2 for side in (picture.rows, picture.columns)]  # so that no edge is lost
        first = nn.Conv2d(self.shape[0] * picture.after, channels, patch, patch, (margins[0], margins[1]))
        self.layers = nn.Sequential(first, nn.ReLU(), nn.Conv2d(channels, 2 * channels, 3, 2, 1), nn.ReLU())
        self.placed = nn.Conv2d(2 * channels, PLACED, 1)
        with torch.no_grad():
            self.width = self(torch.zeros(1, math.prod(self.shape))).shape[1]

    def forward(self, image: Tensor) -> Tensor:
        channels_last = image.reshape(-1, *self.shape).permute(0, 2, 3, 1, 4).flatten(3)  # the faster layout on a CPU
        maps = self.layers(channels_last.permute(0, 3, 1, 2))
        return torch.cat([maps.amax((2, 3)), self.placed(maps).flatten(1)], -1)
