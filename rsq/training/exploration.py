"""How the collector strays from the greedy action, and at which risk weight each episode is played."""

from collections.abc import Callable

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from rsq.training.weights import Weights

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any few episodes evenly over the weights
HOLDING = 4  # one episode in so many holds its random actions


class Exploration:
    """The collector's policy: ε-greedy around `greedy`, with random numbers that the learner's thread never draws.

    In some episodes of a `persistent` round, a random action lasts n decisions or more with chance 1/n (Dabney et al.,
    2021). Single random steps mostly undo each other, and so never find the far end of a corridor. Held ones never find
    a sequence. `held` [2, copies] is each copy's last action, and for how many decisions it has strayed.

    Each copy keeps to its own stretch of the weights, or those with long episodes would take most of the frames.
    """

    def __init__(self, greedy: Callable[[Tensor, Tensor], Tensor], weights: Weights, actions: int, copies: int) -> None:
        self.greedy, self.weights, self.actions = greedy, weights, actions
        self.held = torch.zeros(2, copies, dtype=torch.int64)
        self.start_round(1.0, [0], persistent=False)  # the collector tries its policy once

    def start_round(self, epsilon: float, seed: list[int], persistent: bool) -> None:
        self.epsilon, self.random, self.persistent = epsilon, np.random.default_rng(seed), persistent

    def __call__(self, step: TensorDictBase) -> TensorDictBase:
        within = (step["episode"].double() * GOLDEN).frac().float()
        weights = self.weights((torch.arange(len(within)) + within) / len(within))
        greedy, (last, age) = self.greedy(step["observation"], weights), self.held.numpy()
        explores, holds = self.random.random((2, len(greedy)))
        action = np.where(explores < self.epsilon, self.random.integers(self.actions, size=len(greedy)), greedy.numpy())
        goes_on = self.persistent & (step["episode"].numpy() % HOLDING == 0) & (holds < age / (age + 1))
        last[:] = np.where(goes_on, last, action)
        age[:] = np.where(goes_on, age + 1, last != greedy.numpy())
        return step.set("greedy", greedy).set("weight", weights.clone()).set("action", torch.tensor(last))
