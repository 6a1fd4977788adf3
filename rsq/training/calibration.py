"""The scales of the agent's inputs and costs, measured as training begins."""

import math
from typing import Any, cast

import torch
from tensordict import TensorDictBase
from torch import Tensor

from rsq.losses.base import TASK, VIOLATION
from rsq.losses.penalised import Penalised, budget_of
from rsq.policy.agent import Agent
from rsq.policy.feedback import MOST_THRESHOLD
from rsq.recipe.model import Train
from rsq.training.replay import Replay, costs_of
from rsq.training.schedule import Schedule
from rsq.verdict import by_key

INPUTS_UNTIL, KNOTS_UNTIL, COSTS_UNTIL = 0.5, 0.3, 0.15  # shares of training. Then the network can settle
SAMPLE, KNOT_SAMPLE, LONGEST_HORIZON = 20_000, 4096, 1000  # transitions
LEAST_SHARE = 0.1  # of an actor's transitions are taken to cost, since at first it is too clumsy to do what does
EARLIEST = 0.1  # of a sample
SPREAD_SHARE, BUDGET_SHARE, FINEST = 1 / 2, 1 / 3, 30  # a centred unit is at most so many times finer than a plain one


class Calibration:
    """Call it with transitions that have joined `replay`. It widens the agent's bounds, and sets its scales.

    A run that starts from another keeps that one's scales.
    """

    def __init__(self, agent: Agent, schedule: Schedule, replay: Replay, train: Train) -> None:
        self.agent, self.schedule, self.replay = agent, schedule, replay
        self.scales_inputs = not train.start_from
        self.scales_costs = train.scale_costs and not train.start_from
        self.may_centre = train.centre and self.scales_costs
        self.least_share = LEAST_SHARE if agent.spaces.actions.dimensions else 0
        self.violations = 0

    def __call__(self, new: TensorDictBase, frames_before: int) -> None:
        progress = self.schedule.progress if frames_before else 0
        least, greatest = self.agent.bounds.unbind(1)
        was_zero = greatest[VIOLATION:] == 0
        new_least, new_greatest = sums_allowed(self._charged(new)).aminmax(dim=1)
        least.clamp_(max=new_least)
        greatest.clamp_(min=new_greatest)
        self.violations += int(new["violation_cost"].count_nonzero())

        if self.agent.feedback:
            self.agent.feedback.horizon.clamp_(min=new["length"].max())
            most = MOST_THRESHOLD * self.agent.feedback.scale  # a loss may credit an allowance that is left over
            least[VIOLATION:] = cast(Penalised, self.agent.loss).charge(0 * most, most, torch.tensor(True))

        inputs = self.agent.inputs
        units = self.agent.units
        if self.scales_inputs and progress < INPUTS_UNTIL:
            inputs.calibrate(new["observation"])
            is_new_epoch = not frames_before or self.schedule.epoch() > self.schedule.epoch(frames_before)
            if inputs.piecewise and is_new_epoch and progress < KNOTS_UNTIL:
                inputs.place_knots(self.replay.spread(KNOT_SAMPLE)["observation"])
        if self.scales_costs and progress < COSTS_UNTIL:
            self.agent.centre, measured = self._centre_and_units(self.replay.spread(SAMPLE))
            units.copy_(measured.where(measured > 0, units))
        elif self.scales_costs and (first := was_zero & (greatest[VIOLATION:] > 0)).any():
            units[VIOLATION:][first] = self._centre_and_units(new)[1][VIOLATION:][first]

    def _centre_and_units(self, sample: TensorDictBase) -> tuple[float, Tensor]:
        """Centred units are finer: a share of how far the stage cost-to-go strays, and a share of each budget."""
        units = cost_units(self._charged(sample), self.least_share)
        if not self.may_centre or needs_optimism(sample["stage_cost"]):
            return 0.0, units
        centre, spread = centre_and_spread(sample)
        finer = units.clone()
        finer[TASK] = SPREAD_SHARE * spread
        if (budget := budget_of(self.agent.loss)) is not None:
            budgets = torch.tensor([each for _, each in sorted(by_key(budget).items())])
            finer[VIOLATION:] = units[VIOLATION:].where(budgets == 0, BUDGET_SHARE * budgets)
        return centre, finer.clamp(units / min(FINEST, horizon_of(sample)), units)

    def _charged(self, sample: TensorDictBase) -> TensorDictBase:
        """With feedback, replay holds the costs as they came. These are the most that the loss can charge for them."""
        if not self.agent.feedback:
            return sample
        costs = sample["violation_cost"]
        charged = cast(Penalised, self.agent.loss).charge(costs, torch.zeros_like(costs))
        return sample.clone(False).set("violation_cost", charged)

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations, "centre": self.agent.centre, "ranges": self.agent.ranges.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.violations = state["violations"]
        self.agent.centre = state.get("centre", 0.0)
        self.agent.ranges.load_state_dict(state.get("ranges"))


def sums_allowed(new: TensorDictBase) -> Tensor:
    """The discounted sums [costs, n] of stage and of violation costs, if each transition came again and again.

    No policy's sum lies outside their range and zero.
    """
    return costs_of(new).T / (1 - new["discount"] * ~new["terminated"]).clamp(min=1e-9)


def horizon_of(sample: TensorDictBase) -> float:
    """The transitions that a discounted sum holds."""
    return 1 / max(1 - float((sample["discount"] * ~sample["terminated"]).mean()), 1 / LONGEST_HORIZON)


def needs_optimism(stage_costs: Tensor) -> bool:
    """Whether most steps cost the same, as on the way to a distant goal.

    A critic that starts at zero is then an optimist, and that is what makes it explore.
    """
    usual = stage_costs.median()
    return bool(usual > 0 and (stage_costs == usual).float().mean() > 0.5)


def centre_and_spread(sample: TensorDictBase) -> tuple[float, float]:
    """The mean stage cost-to-go, and its standard deviation if the transitions came independently.

    Only the later half of `sample` counts, since the earlier was played at random.
    """
    sample = sample[len(sample) // 2 :]
    horizon = horizon_of(sample)
    centre = float(sample["stage_cost"].mean()) * horizon
    centred = sample["stage_cost"] - (1 - sample["discount"] * ~sample["terminated"]) * centre
    return centre, float(centred.std(correction=0)) * horizon**0.5


def cost_units(sample: TensorDictBase, least_share: float) -> Tensor:
    """The size [costs] of a typical discounted sum of stage costs and of violation costs; zero where all are zero.

    It is the larger of one cost, and of the usual ones that a horizon holds. The median keeps a rare, large cost from
    drowning the usual ones. With a `least_share`, violations count as coming as often as in the earliest transitions,
    and no less often than that. How often they come later says only how soon an actor stopped being clumsy.
    """
    horizon = horizon_of(sample)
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
