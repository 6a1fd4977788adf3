"""Exploration that travels: temporally extended ε-greedy (Dabney, Ostrovski and Barreto, 2021)."""

from collections.abc import Callable

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor


class Exploration:
    """The collector's policy: ε-greedy around `greedy`, with random numbers that the learner's thread never draws.

    If `persistent`, a random action lasts n or more decisions with chance 1/n, until the round ends. Independent random
    steps mostly undo each other, and so never find a goal at the far end of a corridor.
    """

    def __init__(self, greedy: Callable[[Tensor], Tensor], actions: int, persistent: bool) -> None:
        self.greedy, self.actions, self.persistent = greedy, actions, persistent
        self.start_round(1.0, [0])  # the collector tries its policy once

    def start_round(self, epsilon: float, seed: list[int]) -> None:
        """Nothing carries over from the round before, so a checkpoint has nothing to save."""
        self.epsilon, self.random = epsilon, np.random.default_rng(seed)
        self.last = self.age = np.zeros((), np.int64)

    def __call__(self, step: TensorDictBase) -> TensorDictBase:
        greedy = self.greedy(step["observation"])
        explores, holds = self.random.random((2, len(greedy)))
        action = np.where(explores < self.epsilon, self.random.integers(self.actions, size=len(greedy)), greedy.numpy())
        goes_on = self.persistent & (holds < self.age / (self.age + 1))
        self.last = np.where(goes_on, self.last, action)
        self.age = np.where(goes_on, self.age + 1, self.last != greedy.numpy())
        return step.set("greedy", greedy).set("action", torch.from_numpy(self.last))
