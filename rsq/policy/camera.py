"""The images among an observation's readings. Their pixels come first in an observation, and stay whole numbers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Leaf
from rsq.errors import InputError
from rsq.networks.base import Picture

LEAST_SIDE, MAX_PIXELS = 8, 1_000_000


def picture_of(leaf: Leaf) -> Picture | None:
    """If it is an image: its rows and columns are the two neighbouring axes that hold most."""
    if leaf.dtype != "uint8" or not 2 <= len(leaf.shape) <= 4:
        return None
    at = max(range(len(leaf.shape) - 1), key=lambda axis: min(leaf.shape[axis : axis + 2]))
    rows, columns, *after = leaf.shape[at:]
    found = Picture(math.prod(leaf.shape[:at]), rows, columns, math.prod(after))
    return found if min(rows, columns) >= LEAST_SIDE else None


class Camera(nn.Module):
    """Takes the `pictures` out of readings with these `leaves`, and standardises each as a whole, in all `frames`."""

    def __init__(self, leaves: Sequence[Leaf], frames: int) -> None:
        super().__init__()
        self.frames, self.sizes = frames, [leaf.size for leaf in leaves]
        self.found = [picture_of(leaf) for leaf in leaves]
        self.pictures = [each for each in self.found if each]
        self.others = [leaf for leaf, picture in zip(leaves, self.found, strict=True) if not picture]
        self.widths = [math.prod(each) for each in self.pictures]
        if frames * sum(self.widths) > MAX_PIXELS:
            raise InputError(
                f"The images hold {frames * sum(self.widths):,} values, and the limit is {MAX_PIXELS:,}. "
                "Shrink them with gymnasium.wrappers.ResizeObservation."
            )
        self.sums = nn.Buffer(torch.zeros(3, len(self.pictures), dtype=torch.float64))  # of the powers 0, 1 and 2

    def separate(self, readings: Tensor) -> tuple[list[Tensor], Tensor]:
        """The images, and the other readings."""
        pairs = list(zip(readings.split(self.sizes, -1), self.found, strict=True))
        others = [each for each, picture in pairs if not picture]
        return [each for each, picture in pairs if picture], torch.cat(others, -1) if others else readings[:, :0]

    def calibrate(self, pixels: Tensor) -> None:
        for index, image in enumerate(pixels[:, : sum(self.widths)].float().split(self.widths, -1)):
            self.sums[:, index] += len(image) * torch.tensor([1, image.mean(), image.square().mean()])

    def forward(self, pixels: Tensor) -> list[Tensor]:
        mean, square = (self.sums[1:] / self.sums[0].clamp(min=1)).float()
        scale = (square - mean**2).clamp(min=1).rsqrt()
        images = enumerate(pixels.split(self.widths * self.frames, -1))
        return [(image.float() - mean[n % len(mean)]).mul_(scale[n % len(mean)]) for n, image in images]
