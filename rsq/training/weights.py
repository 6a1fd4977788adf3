"""The risk weights at which a fit acts and learns."""

from torch import Tensor

from rsq.policy.dial import weight_at
from rsq.training.schedule import Schedule

FIRST_REACH = 0.2  # of the dial
CARELESS = 0.1  # the share of draws at a weight of zero, so that this end is learned as well as the middle


class Weights:
    """Call it with uniform draws from [0, 1). It spreads them over the dial if `whole`, and else gives `steered`.

    The range opens with the ramp, since a policy that is cautious from the start learns to stand still.
    """

    def __init__(self, steered: Tensor, schedule: Schedule, whole: bool) -> None:
        self.steered, self.schedule, self.whole = steered, schedule, whole

    def __call__(self, draws: Tensor) -> Tensor:
        if not self.whole:
            return self.steered.expand(len(draws))
        places = ((draws - CARELESS) / (1 - CARELESS)).relu()
        return weight_at(places * (FIRST_REACH + (1 - FIRST_REACH) * self.schedule.ramp()))
