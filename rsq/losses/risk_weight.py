"""The risk weight, which is the Lagrange multiplier, and its level: a logarithmic scale from 0.

At level 0 the policy ignores cost. A weight is in the network's units, where both costs are of about the same size, so
levels up to 1 serve most tasks. The range widens if the risk that is measured there is still too high.
"""

import math

from rsq.hints import Tensor

KNEE = 0.05  # the level is linear in the weight below this, and logarithmic above
AT_ONE = 30.0  # the weight at level 1
SPAN = math.log1p(AT_ONE / KNEE)
HEADROOM = 0.25  # levels, by which the range reaches past the weight that suits the budget
MOST_LEVEL = 1.75  # of that weight, where the budget cannot be met. With the headroom it is a weight of 18,000


def weight_at(level: Tensor) -> Tensor:
    return KNEE * ((SPAN * level).exp() - 1)


def level_of(weight: Tensor) -> Tensor:
    return (1 + weight / KNEE).log() / SPAN


def top_level(own: Tensor) -> Tensor:
    """The end of the range, for an agent whose `own` weights suit the budget."""
    return (level_of(own) + HEADROOM).clamp(min=1)


def as_input(weights: Tensor) -> Tensor:
    """The level, with about the spread of a standardised observation."""
    return 4 * (level_of(weights) - 0.5)


def blend_at(weights: Tensor, least: float) -> Tensor:
    """The share of the risk, beside the mean, in ranking actions. From level 1 on, the risk alone decides."""
    return least + (1 - least) * (weights / AT_ONE).clamp(max=1)
