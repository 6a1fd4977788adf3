"""Whatever chooses the actions while episodes are played: an agent, a user's controller, or chance."""

from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.envs.base import Batch, Step
from rsq.envs.random_policy import at_random
from rsq.policy.agent import Agent
from rsq.policy.feed import Feed

Rows = NDArray[np.int64]


class Driver(Protocol):
    """It acts in some `rows` of one batch."""

    def reset(self, rows: Rows) -> None:
        """Episodes begin there."""

    def act(self, rows: Rows, episodes: Rows) -> tuple[Any, Any]:
        """The discrete [rows] and continuous actions [rows, dimensions], where the `episodes` of these numbers play."""

    def note(self, step: Step) -> None:
        """The outcome, in every row."""


class Greedy:
    """An agent, at its own point of the frontier, or at `points` [episodes, ...] with one for each episode."""

    def __init__(self, agent: Agent, batch: Batch, points: Tensor | None = None) -> None:
        self.agent = agent
        self.points = points
        self.feed = Feed(agent, batch)

    def reset(self, rows: Rows) -> None:
        self.feed.reset(rows)

    def act(self, rows: Rows, episodes: Rows) -> tuple[Any, Any]:
        self.feed.consult(rows)
        with torch.inference_mode():
            state = self.feed.perceive(rows)
            points = self.agent.point.expand(len(rows), -1) if self.points is None else self.points[episodes]
            discrete, continuous = self.agent.greedy(state, points)
            self.feed.remember(rows, state, discrete, continuous)
        return discrete.numpy(), continuous.numpy()

    def note(self, step: Step) -> None:
        self.feed.note(step)


class AtRandom:
    def __init__(self, batch: Batch, seed: int) -> None:
        self.batch = batch
        self.random = np.random.default_rng(seed)

    def reset(self, rows: Rows) -> None:
        pass

    def act(self, rows: Rows, episodes: Rows) -> tuple[Any, Any]:
        discrete, continuous = at_random(self.batch, rows, self.random)
        return discrete[rows], continuous[rows]

    def note(self, step: Step) -> None:
        pass
