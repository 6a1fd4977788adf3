"""The agent's own risk weight while it trains: its ramp, and its steering toward a budget."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from rsq.envs.counts import counts
from rsq.evaluation.player import Player, joined
from rsq.evaluation.survey import LEAST_EPISODES
from rsq.losses import BudgetController, Penalised
from rsq.losses.dial import GREATEST, place_of, weight_at
from rsq.losses.measure import measure_of
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.schedule import Schedule
from rsq.verdict import MOST_EPISODES, by_key, keyed

CHECKS, CHECKS_SHARE = 8, 0.1  # of the validation frames; the rest measure the frontier
USEFUL_EPISODES, MOST_STRETCH = 400, 10  # a short fit counts as so many episodes long, or so many times its length
AIM = 0.7  # of the budget: about where a point is chosen, and a few episodes understate a tail
EASING, BOLDEST = 0.48, 0.03  # of the dial: how far all the checks together can lower a weight, and to where
HASTE = 4  # it rises up to so many times as fast
FAR = math.log(2.5)  # a risk that is this far from the aim gets a whole step


@dataclass(eq=False)
class Steering(Callback):
    """Raises the `agent`'s weights from zero. With a budget, it then checks the greedy policy and moves each weight.

    That shows how training goes, tells it where on the dial to focus, and suits the policy of an unfinished run to its
    budget. `play` takes the numbers of validation episodes.
    """

    agent: Agent
    schedule: Schedule
    train: Train
    play: Player
    checks: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.loss: Any = self.agent.loss
        self.budgets = {} if (budget := budget_of(self.loss)) is None else dict(sorted(by_key(budget).items()))
        self.count = CHECKS * (2 if self.train.focus else 1)  # where training follows the weight, it must keep up
        weight = self.loss.weight if isinstance(self.loss, Penalised) else 0.0
        self.first_weights = [(each if self.budgets else 0) or weight for each in self.agent.weight.tolist()]

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        start, progress = min(self.train.ramp, 0.9), self.schedule.progress
        due = self.budgets and len(self.checks) <= (progress - start) / (1 - start) * self.count
        if due and module.updates and not (self.checks and self.checks[-1]["frames"] == self.schedule.frames):
            self.checks.append(self._check())
        weights = list(self.first_weights)
        steer = functools.partial(sought, step=EASING / self.count) if self.agent.weighted else nudged
        for index, (key, budget) in enumerate(self.budgets.items()):
            weights[index] = steer(weights[index], [each[keyed("risk", key)] for each in self.checks], budget)
        self.agent.weight.copy_(torch.tensor([each * self.schedule.ramp() for each in weights]))
        if self.checks and self.schedule.epoch(int(self.checks[-1]["frames"])) == self.schedule.epoch():
            shown = {name: value for name, value in self.checks[-1].items() if name not in ("frames", "played")}
            log(module, {f"validation/{name}": value for name, value in shown.items()})

    def allowance(self, frames: int, length: float, share: float = 1 - CHECKS_SHARE) -> int:
        """A `share` of the validation that a fit of `frames` affords, in episodes of that `length`."""
        trained = frames / length
        episodes = self.train.validation * max(trained, min(USEFUL_EPISODES, MOST_STRETCH * trained))
        return int(share * min(episodes, MOST_EPISODES))

    def played(self) -> int:
        """The frames that the checks took."""
        return int(sum(each.get("played", 0) for each in self.checks))

    def position(self) -> tuple[int, int]:
        """How far the fit has come."""
        return self.schedule.frames, len(self.checks)

    def _check(self) -> dict[str, float]:
        first = (1 + len(self.checks)) * MOST_EPISODES  # so that no other check, and no frontier, plays them
        episodes = self.play(first + np.arange(LEAST_EPISODES))  # greedy ones can be far longer than training's
        count = self.allowance(self.schedule.total, episodes["frames"].mean(), CHECKS_SHARE / self.count)
        if count > LEAST_EPISODES:
            episodes = joined(episodes, self.play(first + np.arange(LEAST_EPISODES, count)))
        risks = {keyed("risk", key): measure_of(self.loss).of(episodes[keyed("cost", key)]) for key in self.budgets}
        means = {name: float(episodes[name].mean()) for name in ("return", *counts())}
        return {"frames": self.schedule.frames, **means, **risks, "played": int(episodes["frames"].sum())}

    def state_dict(self) -> dict[str, Any]:
        return {"checks": self.checks, "first_weight": self.first_weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.checks, self.first_weights = (
            state["checks"],
            np.ravel(state.get("first_weight", self.first_weights)).tolist(),
        )


def sought(weight: float, risks: list[float], budget: float, step: float) -> float:
    """Where `weight` stands after checks that found these `risks`, if the network has it as an input.

    It falls by at most a `step` of the dial. A policy may be safe only as it is still clumsy, and where the risk jumps
    from nothing to far too much, the time is better spent on the safe side.
    """
    place = float(place_of(torch.tensor(weight)))
    for risk in risks:
        error = math.log(risk / AIM / budget) / FAR if risk > 0 and budget else HASTE if risk > 0 else -1
        place = float(np.clip(place + step * np.clip(error, -1, HASTE), BOLDEST, 1))
    return min(float(weight_at(torch.tensor(place))) if risks else weight, GREATEST)


def nudged(weight: float, risks: list[float], budget: float) -> float:
    """The same for a network that learns one weight, and has to learn anew after each change."""
    controller = BudgetController(budget, weight)
    for risk in risks:
        controller.weight = min(controller.update(risk), GREATEST)
    return controller.weight
