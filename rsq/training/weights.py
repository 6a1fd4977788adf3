"""The risk weights at which a fit acts and learns."""

import torch
from torch import Tensor

from rsq.losses.dial import place_of, weight_at
from rsq.training.schedule import Schedule

FIRST_REACH = 0.2  # of the dial
CARELESS = 0.1  # the share of draws at a weight of zero, so that this end is learned as well as the middle
NEAR = 0.1  # of the dial, to each side
CLOSING = 0.2  # of training


class Weights:
    """Call it with uniform draws [n, constraints]. It spreads them over the dial if `whole`, and else gives `steered`.

    The range opens with the ramp, since a policy that is cautious from the start learns to stand still. A share
    `focus` of the draws falls near `steered`, on its safe side unless `bold`. Bolder weights then open only as training
    closes: a robot that has learned to sprint keeps a limit by sprinting with the brakes on.
    """

    def __init__(self, steered: Tensor, schedule: Schedule, whole: bool, focus: float, bold: bool) -> None:
        self.steered, self.schedule, self.whole, self.focus, self.bold = steered, schedule, whole, focus, bold

    def __call__(self, draws: Tensor) -> Tensor:
        if not self.whole:
            return self.steered.expand_as(draws)
        reach = FIRST_REACH + (1 - FIRST_REACH) * self.schedule.ramp()
        places = ((draws / (1 - self.focus) - CARELESS) / (1 - CARELESS)).relu() * reach
        if self.focus:
            centre, waiting = place_of(self.steered), min(1, (1 - self.schedule.progress) / CLOSING)
            boldest = waiting * (centre - NEAR * self.bold).relu()
            near = centre + NEAR * (1 - (1 + self.bold) * (1 - draws) / self.focus)
            places = torch.where(draws < 1 - self.focus, boldest + places * (1 - boldest), near.clamp(0, 1))
        return weight_at(places)
