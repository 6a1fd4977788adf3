"""The scales of the agent's inputs and costs, measured as training begins."""

from typing import Any

import torch
from tensordict import TensorDictBase
from torch import Tensor

from rsq.losses.base import VIOLATION
from rsq.policy.inputs import Inputs
from rsq.training.replay import Replay
from rsq.training.schedule import Schedule

INPUTS_UNTIL, COSTS_UNTIL = 0.5, 0.15  # shares of training. Then the network can settle
SAMPLE, LONGEST_HORIZON = 20_000, 1000  # transitions


class Calibration:
    """Call it with transitions that have joined `replay`. It sets those of `inputs` and `units` that it is given."""

    def __init__(self, schedule: Schedule, replay: Replay, inputs: Inputs | None, units: Tensor | None) -> None:
        self.schedule, self.replay, self.inputs, self.units = schedule, replay, inputs, units
        self.violations = 0

    def __call__(self, new: TensorDictBase, first: bool) -> None:
        before, progress = self.violations, 0 if first else self.schedule.progress
        self.violations += int(new["violation_cost"].count_nonzero())
        if self.inputs and progress < INPUTS_UNTIL:
            self.inputs.calibrate(new["observation"])
        if self.units is not None and progress < COSTS_UNTIL:
            units = cost_units(self.replay.costs(SAMPLE))
            self.units.copy_(units.where(units > 0, self.units))
        elif self.units is not None and self.violations and not before:
            self.units[VIOLATION] = new["violation_cost"].max()

    def state_dict(self) -> dict[str, Any]:
        return {"violations": self.violations}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.violations = state["violations"]


def cost_units(sample: TensorDictBase) -> Tensor:
    """The size [2] of a typical discounted sum of stage costs and of violation costs; zero where all are zero.

    It is the larger of one cost, and of the usual ones that a horizon holds. The median keeps a rare, large cost from
    drowning the usual ones.
    """
    horizon = 1 / max(1 - float((sample["discount"] * ~sample["terminated"]).mean()), 1 / LONGEST_HORIZON)
    units = torch.zeros(2, dtype=torch.float64)
    for head, name in enumerate(("stage_cost", "violation_cost")):
        sizes = sample[name][sample[name] != 0].abs()
        if len(sizes):
            units[head] = max(sizes.mean(), sizes.median() * len(sizes) / len(sample) * horizon)
    return units
