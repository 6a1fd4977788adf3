"""The scales of the agent's inputs and costs, measured as training begins."""

import math
from typing import Any

from tensordict import TensorDictBase
from torch import Tensor

from rsq.losses.base import VIOLATION
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.replay import Replay, costs_of
from rsq.training.schedule import Schedule

INPUTS_UNTIL, KNOTS_UNTIL, COSTS_UNTIL = 0.5, 0.3, 0.15  # shares of training. Then the network can settle
SAMPLE, KNOT_SAMPLE, LONGEST_HORIZON = 20_000, 4096, 1000  # transitions
LEAST_SHARE = 0.1  # of an actor's transitions are taken to cost, since at first it is too clumsy to do what does
EARLIEST = 0.1  # of a sample


class Calibration:
    """Call it with transitions that have joined `replay`. It widens the agent's bounds, and sets its scales.

    A run that starts from another keeps that one's scales.
    """

    def __init__(self, agent: Agent, schedule: Schedule, replay: Replay, train: Train) -> None:
        self.agent, self.schedule, self.replay = agent, schedule, replay
        self.scales_inputs = not train.start_from
        self.scales_costs = train.scale_costs and not train.start_from
        self.least_share = LEAST_SHARE if agent.spaces.actions.dimensions else 0
        self.violations = 0

    def __call__(self, new: TensorDictBase, frames_before: int) -> None:
        progress = self.schedule.progress if frames_before else 0
        least, greatest = self.agent.bounds.unbind(1)
        was_zero = greatest[VIOLATION:] == 0
        new_least, new_greatest = sums_allowed(new).aminmax(dim=1)
        least.clamp_(max=new_least)
        greatest.clamp_(min=new_greatest)
        self.violations += int(new["violation_cost"].count_nonzero())

        inputs = self.agent.inputs
        units = self.agent.units
        if self.scales_inputs and progress < INPUTS_UNTIL:
            inputs.calibrate(new["observation"])
            is_new_epoch = not frames_before or self.schedule.epoch() > self.schedule.epoch(frames_before)
            if inputs.piecewise and is_new_epoch and progress < KNOTS_UNTIL:
                inputs.place_knots(self.replay.spread(KNOT_SAMPLE)["observation"])
        if self.scales_costs and progress < COSTS_UNTIL:
            measured = cost_units(self.replay.spread(SAMPLE), self.least_share)
            units.copy_(measured.where(measured > 0, units))
        elif self.scales_costs and (first := was_zero & (greatest[VIOLATION:] > 0)).any():
            units[VIOLATION:][first] = cost_units(new, self.least_share)[VIOLATION:][first]

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.violations = state["violations"]


def sums_allowed(new: TensorDictBase) -> Tensor:
    """The discounted sums [costs, n] of stage and of violation costs, if each transition came again and again.

    No policy's sum lies outside their range and zero.
    """
    return costs_of(new).T / (1 - new["discount"] * ~new["terminated"]).clamp(min=1e-9)


def cost_units(sample: TensorDictBase, least_share: float) -> Tensor:
    """The size [costs] of a typical discounted sum of stage costs and of violation costs; zero where all are zero.

    It is the larger of one cost, and of the usual ones that a horizon holds. The median keeps a rare, large cost from
    drowning the usual ones. With a `least_share`, violations count as coming as often as in the earliest transitions,
    and no less often than that. How often they come later says only how soon an actor stopped being clumsy.
    """
    horizon = 1 / max(1 - float((sample["discount"] * ~sample["terminated"]).mean()), 1 / LONGEST_HORIZON)
    costs = costs_of(sample).T
    units = costs.new_zeros(len(costs))
    for head, column in enumerate(costs):
        if len(sizes := column[column != 0].abs()):
            usual = len(sizes) / len(sample)
            if least_share and head >= VIOLATION:
                earliest = column[: math.ceil(EARLIEST * len(column))]
                usual = max(least_share, float((earliest != 0).float().mean()))
            units[head] = max(sizes.mean(), sizes.median() * usual * horizon)
    return units
