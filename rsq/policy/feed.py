"""What an agent is given in each of a batch of environments, and what it remembers there."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rsq.envs.base import Batch, Integers, Step
from rsq.envs.controllers import Controllers
from rsq.policy.agent import Agent, Signals, State


class Feed:
    """For each decision: `consult` any baseline, `perceive`, act, `remember`, step the `batch`, and `note` the step."""

    def __init__(self, agent: Agent, batch: Batch) -> None:
        count = len(batch.observations)
        self.agent = agent
        self.batch = batch
        self.memory = agent.blank_memory(count)
        self.costs = np.zeros((count, len(agent.weight)))
        self.suggestions = np.zeros((count, 1 + agent.spaces.actions.dimensions), np.float32)
        self._baseline = None
        if agent.baseline:
            assert agent.baseline.controller
            self._baseline = Controllers(agent.baseline.controller, batch.spaces, count, agent.constraints)

    def reset(self, rows: Integers) -> None:
        self.memory.forget(rows)
        self.costs[rows] = 0
        if self._baseline:
            self._baseline.reset(rows)

    def consult(self, rows: Integers) -> None:
        if self._baseline:
            self.suggestions[rows] = self._baseline.act_in(self.batch, rows, self.costs)

    def signals(self, rows: Any) -> Signals:
        batch = self.batch
        return Signals(
            torch.from_numpy(batch.observations[rows]),
            None if batch.masks is None else torch.tensor(batch.masks[rows]),
            torch.from_numpy(self.costs[rows]).float() if self.agent.feedback else None,
            torch.tensor(self.suggestions[rows]) if self._baseline else None,
        )

    def perceive(self, rows: Any) -> State:
        return self.agent.perceive(self.signals(rows), self.memory.of(rows))

    def remember(self, rows: Any, state: State, discrete: Tensor, continuous: Tensor) -> None:
        self.memory.write(rows, self.agent.remember(state, discrete, continuous))

    def note(self, step: Step) -> None:
        self.costs = step.cost_columns(self.agent.constraints)
