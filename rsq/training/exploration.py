"""How the collector strays from the greedy action, and at which risk weight each episode is played."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from tensordict import TensorDictBase
from torch import Tensor

from rsq.envs.actions import Actions
from rsq.training.weights import Weights

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any few episodes evenly over the weights
HOLDING = 4  # one episode in so many holds its random choices
STEADY = 4  # and one in so many adds no noise to its axes


class Exploration:
    """The collector's policy: ε-greedy around `greedy`, with random numbers that the learner's thread never draws.

    Axes get normal noise.

    In some episodes of a `persistent` round, a random action lasts n decisions or more with chance 1/n (Dabney et al.,
    2021). Single random steps mostly undo each other, and so never find the far end of a corridor. Held ones never find
    a sequence. `held` [2, copies] is each copy's last choice, and for how many decisions it has strayed.

    Each copy keeps to its own stretch of the weights, or those with long episodes would take most of the frames.
    """

    def __init__(self, greedy: Callable[..., Any], weights: Weights, actions: Actions, copies: int) -> None:
        self.greedy, self.weights, self.actions = greedy, weights, actions
        self.held = torch.zeros(2, copies, dtype=torch.int64)
        self.start_round(1.0, 0, [0], persistent=False)  # the collector tries its policy once

    def start_round(self, epsilon: float, noise: float, seed: list[int], persistent: bool) -> None:
        self.epsilon, self.noise, self.random, self.persistent = epsilon, noise, np.random.default_rng(seed), persistent
        self._episodes = np.zeros(0)  # those whose weights are known

    def __call__(self, step: TensorDictBase) -> TensorDictBase:
        episodes, masks = step["episode"].numpy(), step.get("mask", None)
        if not np.array_equal(episodes, self._episodes):
            self._episodes, self._weights = episodes.copy(), self.weights(self._draws(step["episode"]))
        weights = self._weights
        (greedy, axes), (last, age) = self.greedy(step["observation"], weights, masks), self.held.numpy()
        explores, holds = self.random.random((2, len(greedy)))
        any_choice = self.random.integers(len(self.actions), size=len(greedy))
        goes_on = self.persistent & (episodes % HOLDING == 0) & (holds < age / (age + 1))
        if masks is not None and not masks.all():
            any_choice = ((1 + self.random.random(masks.shape)) * masks.numpy()).argmax(-1)
            goes_on &= masks.numpy()[np.arange(len(last)), last]
        last[:] = np.where(goes_on, last, np.where(explores < self.epsilon, any_choice, greedy.numpy()))
        age[:] = np.where(goes_on, age + 1, last != greedy.numpy())
        if self.actions.axes:
            deviation = self.noise * (episodes[:, None] % STEADY != STEADY - 1)
            noisy = axes.numpy() + deviation * self.random.standard_normal(axes.shape)
            step.set("axes", torch.from_numpy(noisy.clip(-1, 1)).float())
        return step.set("greedy", greedy).set("weight", weights.clone()).set("action", torch.tensor(last))

    def _draws(self, episodes: Tensor) -> Tensor:
        """[copies, constraints]. The weight of each further constraint goes its own way."""
        strides = GOLDEN ** (1 / torch.arange(1, len(self.weights.steered) + 1).double())
        draws = (episodes[:, None] * strides).frac().float()
        draws[:, 0] = (torch.arange(len(draws)) + draws[:, 0]) / len(draws)
        return draws
