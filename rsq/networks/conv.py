"""The torso for observations that hold images."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import Field

from rsq.errors import InputError
from rsq.networks.base import Picture, networks
from rsq.networks.mlp import Mlp


@networks.register("conv")
class Conv(Mlp):
    """Two convolutions on each uint8 image, and then fully connected layers that also get the other values."""

    sees: ClassVar[bool] = True

    channels: int = Field(default=16, ge=1, le=512)
    """Of the first convolution. The second has twice as many."""

    def build(self, inputs: int, pictures: Sequence[Picture] = (), frames: int = 1) -> Any:
        """The inputs begin with all `pictures`, for each of `frames` in turn."""
        from torch import nn

        from rsq.networks.eyes import Eyes

        if not pictures:
            raise InputError("it needs a uint8 image of at least 8 by 8 pixels, and features that leave it as it is.")
        eyes = Eyes(inputs, pictures, frames, self.channels)
        return nn.Sequential(eyes, super().build(eyes.width))
