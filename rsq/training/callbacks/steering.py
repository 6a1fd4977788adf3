"""The risk weight: its ramp, its steering toward a budget, and the choice of the policy to ship."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from rsq.envs.counts import counts
from rsq.evaluation.episodes import Episodes
from rsq.evaluation.scores import EMPIRICAL
from rsq.losses import BudgetController, Penalised
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.schedule import Schedule

STEERING_SHARE = 0.45  # of the validation episodes; the rest confirm the policy that is shipped
LEAST_CHECKS, MOST_CHECKS = 8, 16
TRIMS, CONFIRMATIONS = 3, 2  # closing measurements: of the finished network, and of earlier ones
LUCK = 1.5  # standard errors by which an earlier checkpoint must lead to be heard again
TRIM_GAIN = 0.5  # on the arena, risk falls as about the square of the weight
LEAST_EPISODES, USEFUL_EPISODES, MOST_EPISODES = 2, 20, 2000  # in one measurement
SAVED = ("candidates", "checks", "episodes", "first_weight")

Candidate = dict[str, Any]
"""A frozen agent's `state`, and how it did on validation episodes."""


@dataclass(eq=False)
class Steering(Callback):
    """Raises the `agent`'s risk weight from zero. With a budget, it then measures the agent and moves the weight.

    Each policy that was measured is a candidate for shipping. `play` takes an agent, a number of validation episodes
    and the place of the first in their series. `recent` gives the latest training episodes.
    """

    agent: Agent
    schedule: Schedule
    train: Train
    play: Callable[[Agent, int, int], Episodes]
    recent: Callable[[], Episodes]

    def __post_init__(self) -> None:
        self.loss: Any = self.agent.loss
        self.budget: Any = self.loss.budget if isinstance(self.loss, Penalised) else None
        weight = self.loss.weight if isinstance(self.loss, Penalised) else 0.0
        self.first_weight = weight if self.budget is None else float(self.agent.weight) or weight
        self.candidates: list[Candidate] = []
        self.checks, self.episodes = 0, 0
        self.chosen: Candidate | None = None

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if module.updates:
            self._check_if_due()
        controller = BudgetController(self.budget or 0, self.first_weight)
        for each in self.candidates:
            controller.update(each["risk"])
        self.agent.weight.fill_(controller.weight * self.schedule.ramp())
        if self.candidates and self.schedule.epoch((latest := self.candidates[-1])["frames"]) == self.schedule.epoch():
            measured = {"return": latest["reward"], **latest["counts"], "risk": latest["risk"]}
            log(module, {f"validation/{name}": value for name, value in measured.items()})

    def _check_if_due(self) -> None:
        start, progress = min(self.train.ramp, 0.9), self.schedule.progress
        if self.budget is None or progress < start:
            return
        if not self.checks:
            self.checks, self.episodes = self._allowance(self.schedule.total)
        due = len(self.candidates) <= (progress - start) / (1 - start) * (self.checks - 1)
        if due and not (self.candidates and self.candidates[-1]["frames"] == self.schedule.frames):
            self.candidates.append(self._measure(self.agent, self.episodes))

    def conclude(self) -> Candidate | None:
        """Choose the candidate to ship. All that are considered play the same, fresh episodes."""
        if self.budget is None:
            return None
        self._check_if_due()
        frames, stopped_early = self.schedule.frames, self.schedule.progress < 1
        checks, least = self._allowance(frames) if stopped_early else (self.checks, self.episodes)
        episodes = round(checks * least * (1 / STEERING_SHARE - 1) / (TRIMS + CONFIRMATIONS))
        episodes = min(max(episodes, least), 2 * MOST_EPISODES)

        # Risk falls as the step size does, so the weight is trimmed once more on the finished network.
        agent = copy.deepcopy(self.agent)
        controller = BudgetController(self.budget, float(agent.weight), TRIM_GAIN)
        finalists = []
        for _ in range(TRIMS):
            finalists.append(self._measure(agent, episodes))
            agent.weight.fill_(controller.update(finalists[-1]["risk"]))
            if agent.weight == finalists[-1]["state"]["weight"]:  # it has reached a bound
                break

        # The best of many noisy measurements is lucky, so it is measured again. The safest is the last resort.
        earlier = sorted((each for each in self.candidates if each["frames"] < frames), key=self._merit)
        for left in reversed(range(min(CONFIRMATIONS, len(earlier)))):
            best, leader = earlier.pop(), max(finalists, key=self._merit)
            if not left and leader["risk"] > self.budget:
                best = min([best, *earlier], key=lambda each: each["risk"])
            elif self._merit(best | {"reward": best["reward"] - LUCK * best["reward_error"]}) < self._merit(leader):
                continue
            finalists.append(self._measure(self.agent_of(best), episodes) | {"frames": best["frames"]})
        self.chosen = max(finalists, key=self._merit)
        return self.chosen

    def best(self) -> Agent:
        """What would be shipped on the evidence so far."""
        best = self.chosen or max(self.candidates, key=self._merit, default=None)
        return self.agent_of(best) if best else self.agent

    def position(self) -> tuple[int, int]:
        """How far the fit has come."""
        return self.schedule.frames, len(self.candidates)

    def agent_of(self, candidate: Candidate) -> Agent:
        agent = copy.deepcopy(self.agent)
        agent.load_state_dict(candidate["state"])
        return agent

    def _merit(self, candidate: Candidate) -> tuple[float, ...]:
        """Within the budget, return counts, and risk decides between returns that noise cannot tell apart.

        Of equals, the later has learned more, which shows in its predicted risk and in states that are seldom met.
        """
        risk, reward = candidate["risk"], candidate["reward"]
        if risk > self.budget:
            return 0, -risk, reward, candidate["frames"]
        return 1, reward - candidate["reward_error"] * (risk / self.budget if risk else 0), -risk, candidate["frames"]

    def _allowance(self, frames: int) -> tuple[int, int]:
        """The checks that a fit of `frames` affords, and the episodes of each."""
        recent = self.recent()
        length = recent["frames"].mean() if recent else self.schedule.frames / self.schedule.copies
        episodes = STEERING_SHARE * self.train.validation * frames / length
        checks = max(LEAST_CHECKS, min(MOST_CHECKS, int(episodes / USEFUL_EPISODES)))
        return checks, max(LEAST_EPISODES, min(MOST_EPISODES, int(episodes / checks)))

    def _measure(self, agent: Agent, count: int) -> Candidate:
        """On the episodes that follow those of the checks so far."""
        episodes = self.play(agent, count, len(self.candidates) * self.episodes)
        costs = torch.from_numpy(episodes["cost"])
        return Candidate(
            state=agent.to_data()["state"],
            frames=self.schedule.frames,
            episodes=count,
            reward=float(episodes["return"].mean()),
            reward_error=float(episodes["return"].std() / math.sqrt(count)),
            counts={name: float(episodes[name].mean()) for name in counts()},
            # An estimator may see more risk than the episodes show, but must not talk any away.
            risk=max(float(self.loss.risk(costs, estimator)) for estimator in (agent.estimator, EMPIRICAL)),
        )

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SAVED}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in SAVED if name in state})
