"""How the collector strays from the greedy action, and at which point of the frontier each episode is played."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDictBase
from torch import Tensor

from rsq.envs.actions import Actions
from rsq.training.points import Points

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread any few episodes evenly over the weights
PERSISTENT_EVERY = 4  # episodes


class Exploration:
    """The collector's policy: ε-greedy for discrete actions, and normal noise on continuous ones.

    In some episodes of a `persistent` round it is εz-greedy (Dabney et al., 2021): a random action lasts n decisions or
    more with chance 1/n. Single random steps mostly undo each other, and so never find the far end of a corridor.
    `held` [2, num_envs] is each environment's last discrete action, and for how many decisions it has not been greedy.

    It draws from a generator of its own, which the learner's thread never touches.
    """

    def __init__(self, greedy: Callable[..., Any], points: Points, actions: Actions, num_envs: int) -> None:
        self.greedy, self.points, self.actions = greedy, points, actions
        self.held = torch.zeros(2, num_envs, dtype=torch.int64)
        self.start_round(epsilon=1, noise=0, seed=[0], persistent=False)  # the collector tries its policy once

    def start_round(
        self, epsilon: float, noise: float, seed: list[int], persistent: bool, follows: bool = False
    ) -> None:
        """If it `follows`, the baseline's action stands in for the greedy one."""
        self.follows = follows
        self.epsilon, self.noise, self.persistent = epsilon, noise, persistent
        self.random = np.random.default_rng(seed)
        self._episodes = np.zeros(0)  # those whose weights are known

    def __call__(self, step: TensorDictBase) -> TensorDictBase:
        episodes = step["episode"].numpy()
        if not np.array_equal(episodes, self._episodes):
            self._episodes = episodes.copy()
            self._points = self.points(self._draws(step["episode"]))
        masks = step.get("mask", None)
        if self.follows:
            greedy, continuous = step["suggestion"][:, 0].long(), step["suggestion"][:, 1:]
        else:
            greedy, continuous = self.greedy(dict(step.items()), self._points)
        discrete = self._epsilon_greedy(greedy.numpy(), episodes, None if masks is None else masks.numpy())
        if self.actions.dimensions:
            noisy = continuous.numpy() + self.noise * self.random.standard_normal(continuous.shape)
            step.set("continuous", torch.from_numpy(noisy.clip(-1, 1)).float())
        weights = self._points[:, : len(self.points.own)].clone()
        return step.set("greedy", greedy).set("weight", weights).set("action", torch.tensor(discrete))

    def _epsilon_greedy(self, greedy: NDArray[Any], episodes: NDArray[Any], masks: NDArray[Any] | None) -> NDArray[Any]:
        last, age = self.held.numpy()
        explores, holds = self.random.random((2, len(greedy)))
        uniform = self.random.integers(len(self.actions), size=len(greedy))
        repeats = self.persistent & (episodes % PERSISTENT_EVERY == 0) & (holds < age / (age + 1))
        if masks is not None and not masks.all():
            uniform = ((1 + self.random.random(masks.shape)) * masks).argmax(-1)
            repeats &= masks[np.arange(len(last)), last]
        last[:] = np.where(repeats, last, np.where(explores < self.epsilon, uniform, greedy))
        age[:] = np.where(repeats, age + 1, last != greedy)
        return last

    def _draws(self, episodes: Tensor) -> Tensor:
        """[num_envs, size of a point], from 0 to 1.

        For the first constraint each environment keeps to its own stretch, or the weights whose episodes are long would
        take most of the frames.
        """
        strides = GOLDEN ** (1 / torch.arange(1, self.points.size + 1).double())
        draws = (episodes[:, None] * strides).frac().float()
        draws[:, 0] = (torch.arange(len(draws)) + draws[:, 0]) / len(draws)
        return draws
