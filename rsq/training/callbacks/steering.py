"""The agent's own risk weight while it trains: its ramp, and its steering toward a budget."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from rsq.envs.counts import counts
from rsq.evaluation.episodes import Episodes
from rsq.evaluation.player import Player
from rsq.evaluation.scores import EMPIRICAL
from rsq.evaluation.survey import LEAST_EPISODES, MOST_EPISODES
from rsq.losses import BudgetController, Penalised
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.policy.dial import GREATEST
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.schedule import Schedule

CHECKS, CHECKS_SHARE = 8, 0.1  # of the validation episodes; the rest measure the frontier
USEFUL_EPISODES, MOST_STRETCH = 400, 10  # a short fit counts as so many episodes long, or so many times its length


@dataclass(eq=False)
class Steering(Callback):
    """Raises the `agent`'s weight from zero. With a budget, it then checks the greedy policy and moves the weight.

    That shows how training goes, and suits the policy of an unfinished run to its budget. A network that has the weight
    as an input learns the same whatever is found. `play` takes the numbers of validation episodes, and `recent` gives
    the latest training episodes.
    """

    agent: Agent
    schedule: Schedule
    train: Train
    play: Player
    recent: Callable[[], Episodes]
    checks: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.loss: Any = self.agent.loss
        self.budget: Any = budget_of(self.loss)
        weight = self.loss.weight if isinstance(self.loss, Penalised) else 0.0
        self.first_weight = weight if self.budget is None else float(self.agent.weight) or weight

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        start, progress = min(self.train.ramp, 0.9), self.schedule.progress
        due = self.budget is not None and len(self.checks) <= (progress - start) / (1 - start) * CHECKS
        if due and module.updates and not (self.checks and self.checks[-1]["frames"] == self.schedule.frames):
            self.checks.append(self._check())
        controller = BudgetController(self.budget or 0, self.first_weight)
        for each in self.checks:
            controller.weight = min(controller.update(each["risk"]), GREATEST)
        self.agent.weight.fill_(controller.weight * self.schedule.ramp())
        if self.checks and self.schedule.epoch(int(self.checks[-1]["frames"])) == self.schedule.epoch():
            log(module, {f"validation/{name}": value for name, value in self.checks[-1].items() if name != "frames"})

    def allowance(self, frames: int, share: float = 1 - CHECKS_SHARE) -> int:
        """A `share` of the validation episodes that a fit of `frames` affords."""
        recent = self.recent()
        trained = frames / (recent["frames"].mean() if recent else self.schedule.frames)  # none has ended yet
        episodes = self.train.validation * max(trained, min(USEFUL_EPISODES, MOST_STRETCH * trained))
        return max(LEAST_EPISODES, int(share * min(episodes, MOST_EPISODES)))

    def position(self) -> tuple[int, int]:
        """How far the fit has come."""
        return self.schedule.frames, len(self.checks)

    def _check(self) -> dict[str, float]:
        first = (1 + len(self.checks)) * MOST_EPISODES  # so that no other check, and no frontier, plays them
        episodes = self.play(first + np.arange(self.allowance(self.schedule.total, CHECKS_SHARE / CHECKS)))
        risk = float(self.loss.risk(torch.from_numpy(episodes["cost"]), EMPIRICAL))
        means = {name: float(episodes[name].mean()) for name in ("return", *counts())}
        return {"frames": self.schedule.frames, **means, "risk": risk}

    def state_dict(self) -> dict[str, Any]:
        return {"checks": self.checks, "first_weight": self.first_weight}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.checks, self.first_weight = state["checks"], state.get("first_weight", self.first_weight)
