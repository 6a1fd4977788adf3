"""What a loss with a budget takes the risk of whole episodes to be, for the verdict."""

from typing import Any

import torch

from rsq import risk
from rsq.losses.chance import Chance
from rsq.losses.cvar import Cvar
from rsq.losses.expectation import Expectation
from rsq.verdict.measures import MEAN, Measure, Monotone, Share, TailMean

EMPIRICAL = risk.make("empirical")


def measure_of(loss: Any) -> Measure:
    if isinstance(loss, Chance):
        return Share(limit=loss.above)
    if type(loss).risk is Cvar.risk:
        return TailMean.above(loss.beta)
    if type(loss).risk is Expectation.risk:
        return MEAN
    return Monotone(lambda costs: float(loss.risk(torch.from_numpy(costs), EMPIRICAL)))
