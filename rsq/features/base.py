"""The interface of input features, the registry of them, and the two that leave an observation as it is."""

from typing import ClassVar

from rsq.hints import Spaces, Tensor
from rsq.registry import Options, Registry


class Features(Options):
    """A function of the environment's observation."""

    standardised: ClassVar[bool] = True
    """Whether each is then shifted and scaled by its mean and deviation in training."""

    name: str = ""

    def compute(self, observations: Tensor) -> Tensor:
        """Features [batch, any] of flat float32 `observations` [batch, n]. Left alone, discrete ones become one-hot."""
        return observations

    def check(self, spaces: Spaces) -> None:
        """Raise InputError unless they can be computed from these observations."""

    def barred(self, spaces: Spaces) -> list[int]:
        """The actions that a policy with these features must never choose."""
        return []

    def carry_over(self, source: Spaces, target: Spaces) -> bool:
        """Whether a network that learned on one environment can go on learning on the other."""
        return source.matches(target)


def are_computed(chosen: Features) -> bool:
    """Whether they are other than the observation itself."""
    return type(chosen).compute is not Features.compute


features = Registry("features", Features)


@features.register("normalised")
class Normalised(Features):
    """Each value, in standard deviations from its mean."""


@features.register("raw")
class Raw(Features):
    """Each value as it is."""

    standardised: ClassVar[bool] = False
