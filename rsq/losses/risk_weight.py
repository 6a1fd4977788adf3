"""The risk weight, which is the Lagrange multiplier, and its level: a logarithmic scale from 0 to 1.

At level 0 the policy ignores cost, and at level 1 it is most cautious. A weight is in the network's units, where both
costs are of about the same size, so one range serves every task.
"""

import math

from rsq.hints import Tensor

KNEE = 0.05  # the level is linear in the weight below this, and logarithmic above
GREATEST = 30.0
SPAN = math.log1p(GREATEST / KNEE)


def weight_at(level: Tensor) -> Tensor:
    return KNEE * ((SPAN * level).exp() - 1)


def level_of(weight: Tensor) -> Tensor:
    return (1 + weight / KNEE).log() / SPAN


def as_input(weights: Tensor) -> Tensor:
    """The level, with about the spread of a standardised observation."""
    return 4 * (level_of(weights) - 0.5)


def blend_at(weights: Tensor, least: float) -> Tensor:
    """The share of the risk, beside the mean, in ranking actions. At the greatest weight, the risk alone decides."""
    return least + (1 - least) * (weights / GREATEST).clamp(max=1)
