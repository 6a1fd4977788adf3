"""The images in an observation. Their pixels come first in a state, and stay whole numbers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Leaf
from rsq.errors import InputError
from rsq.networks.base import Picture

MAX_PIXELS = 1_000_000


class Camera(nn.Module):
    """Takes the `pictures` out of observations with these `leaves`, and standardises each over all `frames`."""

    def __init__(self, leaves: Sequence[Leaf], frames: int) -> None:
        super().__init__()
        self.frames = frames
        self.sizes = [leaf.size for leaf in leaves]
        self.found = [leaf.image and Picture(*leaf.image) for leaf in leaves]
        self.pictures = [each for each in self.found if each]
        self.others = [leaf for leaf, picture in zip(leaves, self.found, strict=True) if not picture]
        self.widths = [math.prod(each) for each in self.pictures]
        if frames * sum(self.widths) > MAX_PIXELS:
            raise InputError(
                f"The images hold {frames * sum(self.widths):,} values, and the limit is {MAX_PIXELS:,}. "
                "Shrink them with gymnasium.wrappers.ResizeObservation."
            )
        self.sums = nn.Buffer(torch.zeros(3, len(self.pictures), dtype=torch.float64))  # of the powers 0, 1 and 2

    def separate(self, observations: Tensor) -> tuple[list[Tensor], Tensor]:
        """The images, and the other values."""
        pairs = list(zip(observations.split(self.sizes, -1), self.found, strict=True))
        others = [each for each, picture in pairs if not picture]
        return [each for each, picture in pairs if picture], torch.cat(others, -1) if others else observations[:, :0]

    def calibrate(self, pixels: Tensor) -> None:
        for index, image in enumerate(pixels[:, : sum(self.widths)].float().split(self.widths, -1)):
            self.sums[:, index] += len(image) * torch.tensor([1, image.mean(), image.square().mean()])

    def forward(self, pixels: Tensor) -> list[Tensor]:
        mean, square = (self.sums[1:] / self.sums[0].clamp(min=1)).float()
        scale = (square - mean**2).clamp(min=1).rsqrt()
        images = enumerate(pixels.split(self.widths * self.frames, -1))
        return [(image.float() - mean[n % len(mean)]).mul_(scale[n % len(mean)]) for n, image in images]
