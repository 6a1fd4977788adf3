"""The risk weight: its ramp, its steering toward a budget, and the choice of the policy to ship."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np
import torch
from lightning import Callback

from rsq.envs.base import Batch
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.evaluation import batch_for
from rsq.evaluation.episodes import play
from rsq.evaluation.scores import EMPIRICAL
from rsq.losses import BudgetController, Penalised
from rsq.policy.agent import Agent
from rsq.training.experience import Experience

STEERING_SHARE = 0.45  # of the validation episodes; the rest confirm the policy that is shipped
LEAST_CHECKS, MOST_CHECKS = 8, 16
TRIMS, CONFIRMATIONS = 3, 2  # closing measurements: of the finished network, and of earlier ones
LUCK = 1.5  # standard errors by which an earlier checkpoint must lead to be heard again
TRIM_GAIN = 0.5  # on the arena, risk falls as about the square of the weight
LEAST_EPISODES, USEFUL_EPISODES, MOST_EPISODES = 2, 20, 2000  # in one measurement
SAVED = ("candidates", "checks", "episodes", "first_weight")


class Candidate(TypedDict):
    """A frozen agent, and how it did on validation episodes."""

    state: dict[str, torch.Tensor]
    frames: int
    episodes: int
    reward: float
    reward_error: float
    goals: float
    risk: float


class Ramp(Callback):
    """Raises the agent's risk weight from zero to a fixed `weight`."""

    def __init__(self, experience: Experience, weight: float) -> None:
        self.experience, self.weight = experience, weight

    def on_train_batch_start(self, *_: Any) -> None:
        self.experience.agent.weight.fill_(self.weight * self.experience.schedule.ramp(self.experience.progress))


class Steering(Callback):
    """After the ramp, plays the greedy policy at intervals, and moves the ramp's weight toward the loss's budget.

    Each policy that was measured is a candidate for shipping. `pause` is called while episodes are played: the state
    is then still that of the last round's end.
    """

    def __init__(self, ramp: Ramp, loss: Penalised, stack: contextlib.ExitStack, pause: Callable[[], None]) -> None:
        assert loss.budget is not None
        self.ramp, self.loss, self.budget, self.pause = ramp, loss, loss.budget, pause
        self.experience, self.recipe = ramp.experience, ramp.experience.schedule.recipe
        self.first_weight, self.controller = ramp.weight, BudgetController(self.budget, ramp.weight)
        self.candidates: list[Candidate] = []
        self.checks, self.episodes = 0, 0
        self._stack = stack
        self._batch: Batch | None = None

    def on_train_batch_end(self, *_: Any) -> None:
        self.check_if_due()

    def check_if_due(self) -> None:
        start, progress = min(self.recipe.train.ramp, 0.9), self.experience.progress
        if progress < start or not progress:
            return
        if not self.checks:
            self._divide_the_allowance()
        due = len(self.candidates) <= (progress - start) / (1 - start) * (self.checks - 1)
        if not due or (self.candidates and self.candidates[-1]["frames"] == self.experience.env.frames):
            return
        candidate = self._measure(self.experience.agent, self.episodes)
        self.candidates.append(candidate)
        self.ramp.weight = self.controller.update(candidate["risk"])

    def conclude(self) -> Candidate:
        """The candidate to ship. All that are considered play the same, fresh episodes."""
        episodes = round(self.checks * self.episodes * (1 / STEERING_SHARE - 1) / (TRIMS + CONFIRMATIONS))
        episodes = min(max(episodes, self.episodes), 2 * MOST_EPISODES)

        # Risk falls as the step size does, so the weight is trimmed once more on the finished network.
        agent = copy.deepcopy(self.experience.agent)
        controller = BudgetController(self.budget, float(agent.weight), TRIM_GAIN)
        finalists = []
        for _ in range(TRIMS):
            finalists.append(self._measure(agent, episodes))
            agent.weight.fill_(controller.update(finalists[-1]["risk"]))
            if agent.weight == finalists[-1]["state"]["weight"]:  # it has reached a bound
                break

        # The best of many noisy measurements is lucky, so it is measured again. The safest is the last resort.
        earlier = sorted(self.candidates[:-1], key=self._merit)
        for left in reversed(range(min(CONFIRMATIONS, len(earlier)))):
            best, leader = earlier.pop(), max(finalists, key=self._merit)
            if not left and leader["risk"] > self.budget:
                best = min([best, *earlier], key=lambda each: each["risk"])
            elif self._merit(best | {"reward": best["reward"] - LUCK * best["reward_error"]}) < self._merit(leader):
                continue
            finalists.append(self._measure(self.agent_of(best), episodes) | {"frames": best["frames"]})
        return max(finalists, key=self._merit)

    def best_agent(self) -> Agent:
        """What would be shipped on the evidence so far."""
        return self.agent_of(max(self.candidates, key=self._merit)) if self.candidates else self.experience.agent

    def agent_of(self, candidate: Candidate) -> Agent:
        agent = copy.deepcopy(self.experience.agent)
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

    def _divide_the_allowance(self) -> None:
        env = self.experience.env
        length = np.mean([each[-1] for each in env.recent]) if env.recent else env.frames / len(env.totals)
        episodes = STEERING_SHARE * self.recipe.train.validation * self.experience.schedule.frames / length
        self.checks = max(LEAST_CHECKS, min(MOST_CHECKS, int(episodes / USEFUL_EPISODES)))
        self.episodes = max(LEAST_EPISODES, min(MOST_EPISODES, int(episodes / self.checks)))

    def _measure(self, agent: Agent, count: int) -> Candidate:
        """On the episodes that follow those of the checks so far."""
        if self._batch is None:
            threads = self.recipe.train.threads
            self._batch = self._stack.enter_context(
                batch_for(agent.spaces, self.recipe.env, 5 * self.episodes, threads)
            )
        seeds = episode_seeds(Purpose.VALIDATION, self.recipe.seed, count, len(self.candidates) * self.episodes)
        episodes = play(agent, self._batch, seeds, lambda _: self.pause())
        # An estimator may see more risk than the episodes show, but must not talk any away.
        costs = torch.from_numpy(episodes.cost)
        risk = max(float(self.loss.risk(costs, estimator)) for estimator in (agent.estimator, EMPIRICAL))
        return Candidate(
            state={name: tensor.clone() for name, tensor in agent.state_dict().items()},
            frames=self.experience.env.frames,
            episodes=count,
            reward=float(episodes.reward.mean()),
            reward_error=float(episodes.reward.std() / math.sqrt(count)),
            goals=float(episodes.goals.mean()),
            risk=risk,
        )

    def save(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in SAVED})
        self.controller = BudgetController(self.budget, self.first_weight)
        for candidate in self.candidates:
            self.controller.update(candidate["risk"])
