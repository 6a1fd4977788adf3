"""The readings themselves."""

from typing import ClassVar

from rsq.features.base import Features, features


@features.register("normalised")
class Normalised(Features):
    """Each reading, in standard deviations from its mean."""


@features.register("raw")
class Raw(Features):
    """Each reading as it is."""

    standardised: ClassVar[bool] = False
