"""The scales of the agent's inputs and costs, measured as training begins."""

import math
from typing import Any

import torch
from tensordict import TensorDictBase
from torch import Tensor

from rsq.losses.base import VIOLATION
from rsq.policy.inputs import Inputs
from rsq.training.replay import Replay, costs_of
from rsq.training.schedule import Schedule

INPUTS_UNTIL, KNOTS_UNTIL, COSTS_UNTIL = 0.5, 0.3, 0.15  # shares of training. Then the network can settle
SAMPLE, KNOT_SAMPLE, LONGEST_HORIZON = 20_000, 4096, 1000  # transitions
ACTORS_SHARE = 0.1  # the least share of transitions that cost: an actor is at first too clumsy to do what does
EARLIEST = 0.1  # of a sample


class Calibration:
    """Call it with transitions that have joined `replay`.

    It widens `bounds`, and sets those of `inputs` and `units` that it is given. `share` is for `cost_units`.
    """

    def __init__(
        self,
        schedule: Schedule,
        replay: Replay,
        bounds: Tensor,
        inputs: Inputs | None,
        units: Tensor | None,
        share: float,
    ) -> None:
        self.schedule, self.replay, self.bounds, self.inputs, self.units = schedule, replay, bounds, inputs, units
        self.share, self.violations = share, 0

    def __call__(self, new: TensorDictBase, frames_before: int) -> None:
        progress, unseen = self.schedule.progress if frames_before else 0, self.bounds[VIOLATION:, 1] == 0
        least, greatest = sums_allowed(new).aminmax(dim=1)
        self.bounds.copy_(torch.stack([self.bounds[:, 0].minimum(least), self.bounds[:, 1].maximum(greatest)], 1))
        self.violations += int(new["violation_cost"].count_nonzero())
        if self.inputs and progress < INPUTS_UNTIL:
            self.inputs.calibrate(new["observation"])
            due = not frames_before or self.schedule.epoch() > self.schedule.epoch(frames_before)
            if self.inputs.ramped and due and progress < KNOTS_UNTIL:
                self.inputs.place_knots(self.replay.spread(KNOT_SAMPLE)["observation"])
        if self.units is not None and progress < COSTS_UNTIL:
            units = cost_units(self.replay.spread(SAMPLE), self.share)
            self.units.copy_(units.where(units > 0, self.units))
        elif self.units is not None and (first := unseen & (self.bounds[VIOLATION:, 1] > 0)).any():
            self.units[VIOLATION:][first] = cost_units(new, self.share)[VIOLATION:][first]

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.violations = state["violations"]


def sums_allowed(new: TensorDictBase) -> Tensor:
    """The discounted sums [costs, n] of stage and of violation costs, if each transition came again and again.

    No policy's sum lies outside their range and zero.
    """
    return costs_of(new).T / (1 - new["discount"] * ~new["terminated"]).clamp(min=1e-9)


def cost_units(sample: TensorDictBase, share: float) -> Tensor:
    """The size [costs] of a typical discounted sum of stage costs and of violation costs; zero where all are zero.

    It is the larger of one cost, and of the usual ones that a horizon holds. The median keeps a rare, large cost from
    drowning the usual ones. With a `share`, violations count as coming as often as in the earliest transitions, and
    no less often than that. How often they come later says only how soon an actor stopped being clumsy.
    """
    horizon = 1 / max(1 - float((sample["discount"] * ~sample["terminated"]).mean()), 1 / LONGEST_HORIZON)
    costs = costs_of(sample).T
    units = costs.new_zeros(len(costs))
    for head, column in enumerate(costs):
        if len(sizes := column[column != 0].abs()):
            usual = len(sizes) / len(sample)
            if share and head >= VIOLATION:
                usual = max(share, float((column[: math.ceil(EARLIEST * len(column))] != 0).float().mean()))
            units[head] = max(sizes.mean(), sizes.median() * usual * horizon)
    return units
