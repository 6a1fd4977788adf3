"""The default torso."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import Field

from rsq.networks.base import Network, networks


@networks.register("mlp")
class Mlp(Network):
    """Fully connected layers."""

    hidden: list[Annotated[int, Field(ge=1, le=8192)]] = Field(default=[128, 64], min_length=1, max_length=16)
    """Widths of the hidden layers."""
    layer_norm: bool = True
    """Whether each hidden layer is normalised."""
    activation: Literal["relu", "silu"] = "relu"
    """`silu` is smooth, which suits the values of a few smooth readings."""

    def build(self, inputs: int) -> Any:
        from torch import nn

        torso = nn.Sequential()
        for before, width in pairwise([inputs, *self.hidden]):
            torso.append(nn.Linear(before, width))
            if self.layer_norm:
                torso.append(nn.LayerNorm(width))
            torso.append(nn.ReLU(inplace=True) if self.activation == "relu" else nn.SiLU())
        return torso
