"""The risk weight as a place on a dial, from 0 (cost is ignored) to 1 (timid).

A weight is in the network's units, where both costs are of about the same size, so one range serves every task.
"""

import math

from rsq.hints import Tensor

KNEE, GREATEST = 0.05, 30.0  # weights. The dial is linear below the first, and logarithmic from there to the second
SPAN = math.log1p(GREATEST / KNEE)


def weight_at(place: Tensor) -> Tensor:
    return KNEE * ((SPAN * place).exp() - 1)


def place_of(weight: Tensor) -> Tensor:
    return (1 + weight / KNEE).log() / SPAN


def as_input(weights: Tensor) -> Tensor:
    """With about the spread of a standardised reading."""
    return 4 * (place_of(weights) - 0.5)


def blend_at(weights: Tensor, least: float) -> Tensor:
    """The share of the risk, beside the mean, in ranking actions. At the top of the dial, the risk alone decides."""
    return least + (1 - least) * (weights / GREATEST).clamp(max=1)
