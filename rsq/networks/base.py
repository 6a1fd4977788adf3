"""The interface of a network, and the registry of them."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

from pydantic import Field

from rsq.registry import Options, Registry

if TYPE_CHECKING:
    from torch import nn


class Picture(NamedTuple):
    """The shape of an image, whose channels may come `before` its rows and columns, `after` them, or both."""

    before: int
    rows: int
    columns: int
    after: int


class Network(Options):
    """A torso, and the options of the heads on it."""

    sees: ClassVar[bool] = False
    """Whether it is told which inputs are images: `build` then takes `pictures` and `frames` too, as Conv's does."""

    name: str = ""
    """Which torso the network has."""
    quantiles: int = Field(default=16, ge=2, le=256)
    """Quantiles per action and cost."""
    dueling: bool = True
    """Whether the actions share a state value."""
    weighted: bool = True
    """Whether the risk weight is an input, so that a fit with a budget learns every weight at once."""
    critics: int = Field(default=1, ge=1, le=8)
    """With an actor: its critics. The most pessimistic gives the target (clipped double Q): steadier, and slower."""

    def build(self, inputs: int) -> "nn.Module":
        """A new module from float32 [batch, inputs] to [batch, width]."""
        raise NotImplementedError("a network needs a method build(inputs)")


networks = Registry("network", Network)
