"""The agent's own risk weight while it trains: its warm-up, and dual ascent toward a budget."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer

from rsq.envs.counts import counts
from rsq.evaluation.player import Player, joined
from rsq.evaluation.survey import LEAST_EPISODES
from rsq.losses import Penalised
from rsq.losses.measure import measure_of
from rsq.losses.penalised import budget_of
from rsq.losses.risk_weight import MOST_LEVEL, level_of, weight_at
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.schedule import Schedule
from rsq.verdict import MOST_VALIDATION, by_key, keyed

CHECKS = 8  # twice as many where training focuses on the weight, which then has to keep up
CHECKS_SHARE = 0.1  # of the validation frames; the rest measure the frontier
LATEST_START = 0.9  # of training, for the first check
USEFUL_EPISODES, MOST_STRETCH = 400, 10  # a short fit counts as so many episodes long, or so many times its length
AIM = 0.7  # of the budget: about where a point is chosen, and a few episodes understate a tail
THRESHOLD = 0.6  # of the budget, with feedback. A CVaR is seldom below it, so it must be under the aim
MOST_DESCENT, LOWEST_LEVEL = 0.48, 0.03  # how far all the checks together can lower the level, and to where
MOST_ASCENT = 4  # steps, in one check
FAR = math.log(2.5)  # a risk that is this far from the aim gets a whole step


@dataclass(eq=False)
class DualAscent(Callback):
    """Raises the `agent`'s weights from zero. With a budget, it then checks the greedy policy and moves each weight.

    That shows how training goes, tells it which weights to focus on, and suits the policy of an unfinished run to its
    budget. `play` takes the numbers of validation episodes.
    """

    agent: Agent
    schedule: Schedule
    train: Train
    play: Player
    checks: list[dict[str, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        loss = self.agent.loss
        budget = budget_of(loss)
        self.budgets = {} if budget is None else dict(sorted(by_key(budget).items()))
        self.count = 2 * CHECKS if self.train.focus else CHECKS
        given = loss.weight if isinstance(loss, Penalised) else 0.0
        # With a budget, a run that starts from another takes over its weights.
        self.first_weights = [own if own and self.budgets else given for own in self.agent.weight.tolist()]
        if self.agent.feedback:
            self.agent.feedback.threshold.copy_(THRESHOLD * self.agent.feedback.scale)

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if module.updates and self._is_due():
            self.checks.append(self._check())
        self.set_weights()
        if self.checks and self.schedule.epoch(int(self.checks[-1]["frames"])) == self.schedule.epoch():
            shown = {name: value for name, value in self.checks[-1].items() if name not in ("frames", "played")}
            log(module, {f"validation/{name}": value for name, value in shown.items()})

    def set_weights(self) -> None:
        """They follow from the checks and the clock alone."""
        weights = list(self.first_weights)
        for index, (key, budget) in enumerate(self.budgets.items()):
            risks = [check[keyed("risk", key)] for check in self.checks]
            weights[index] = dual_ascent(weights[index], risks, budget, step=MOST_DESCENT / self.count)
        self.agent.weight.copy_(torch.tensor([weight * self.schedule.warm_up() for weight in weights]))

    def allowance(self, frames: int, length: float, share: float = 1 - CHECKS_SHARE) -> int:
        """A `share` of the validation that a fit of `frames` affords, in episodes of that `length`."""
        trained = frames / length
        episodes = self.train.validation * max(trained, min(USEFUL_EPISODES, MOST_STRETCH * trained))
        return int(share * min(episodes, MOST_VALIDATION))

    def played(self) -> int:
        """The frames that the checks took."""
        return int(sum(check.get("played", 0) for check in self.checks))

    def position(self) -> tuple[int, int]:
        """How far the fit has come."""
        return self.schedule.frames, len(self.checks)

    def _is_due(self) -> bool:
        """The checks are evenly spaced, from the end of the warm-up."""
        if not self.budgets or (self.checks and self.checks[-1]["frames"] == self.schedule.frames):
            return False
        start = min(self.train.ramp, LATEST_START)
        return len(self.checks) <= (self.schedule.progress - start) / (1 - start) * self.count

    def _check(self) -> dict[str, float]:
        first = (1 + len(self.checks)) * MOST_VALIDATION  # so that no other check, and no frontier, plays them
        episodes = self.play(first + np.arange(LEAST_EPISODES))  # greedy ones can be far longer than training's
        count = self.allowance(self.schedule.total, episodes["frames"].mean(), CHECKS_SHARE / self.count)
        if count > LEAST_EPISODES:
            episodes = joined(episodes, self.play(first + np.arange(LEAST_EPISODES, count)))
        measure = measure_of(self.agent.loss)
        risks = {keyed("risk", key): measure.of(episodes[keyed("cost", key)]) for key in self.budgets}
        means = {name: float(episodes[name].mean()) for name in ("return", *counts())}
        return {"frames": self.schedule.frames, **means, **risks, "played": int(episodes["frames"].sum())}

    def state_dict(self) -> dict[str, Any]:
        return {"checks": self.checks, "first_weight": self.first_weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.checks = state["checks"]
        self.first_weights = np.ravel(state.get("first_weight", self.first_weights)).tolist()


def dual_ascent(weight: float, risks: list[float], budget: float, step: float) -> float:
    """Where `weight` stands after checks that found these `risks`. Each moves its level by the log of risk over aim.

    It falls by at most one `step` at a time. A policy may be safe only as it is still clumsy, and where the risk jumps
    from nothing to far too much, the time is better spent on the safe side.
    """
    if not risks:
        return weight
    level = float(level_of(torch.tensor(weight)))
    for risk in risks:
        error = -1.0
        if risk > 0:
            error = math.log(risk / AIM / budget) / FAR if budget else MOST_ASCENT
        level = float(np.clip(level + step * np.clip(error, -1, MOST_ASCENT), LOWEST_LEVEL, MOST_LEVEL))
    return float(weight_at(torch.tensor(level)))
