"""Validation episodes, played by their numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Environment
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.witness import Witness
from rsq.evaluation.drivers import AtRandom, Driver, Greedy
from rsq.evaluation.episodes import Episodes, play
from rsq.evaluation.window import Window
from rsq.policy.agent import Agent
from rsq.verdict.score import Circumstances


def joined(earlier: Episodes | None, later: Episodes) -> Episodes:
    return {name: np.r_[earlier[name], column] for name, column in later.items()} if earlier else later


@dataclass(eq=False)
class Player:
    """Plays validation episodes of `env`, from the series of `seed`. `pause` is called between steps.

    `build` gives the batch, when it is first needed. `before` is called before any episodes, so that training can end
    its own on an instance that they share.
    """

    agent: Agent
    env: Environment
    seed: int
    build: Callable[[], Witness]
    pause: Callable[[], object]
    before: Callable[[], object]
    window: Window
    frames: int = 0
    """Those that it has played."""

    @cached_property
    def batch(self) -> Witness:
        return self.build()

    def __call__(self, numbers: NDArray[Any], points: Any = None, show: Callable[[int], object] = int) -> Episodes:
        """The episodes at these `numbers` in the series, each at one of `points`. `show` is told how many are over."""
        return self._play(lambda: Greedy(self.agent, self.batch, points), numbers, show)

    def at_random(self, count: int) -> Episodes:
        return self._play(lambda: AtRandom(self.batch, self.seed), np.arange(count), int)

    def _play(self, driver: Callable[[], Driver], numbers: NDArray[Any], show: Callable[[int], object]) -> Episodes:
        self.before()
        seeds = episode_seeds(Purpose.VALIDATION, self.seed, numbers.max() + 1)[numbers]
        keys = self.agent.constraints
        episodes = play(driver(), self.batch, seeds, keys, lambda done: (show(done), self.pause()), self.window.steps)
        self.frames += int(episodes["frames"].sum())
        return self.window.scaled_up(episodes)

    def circumstances(self) -> Circumstances:
        return Circumstances(env=self.env.id, seeds=[self.seed], **self.env.facts(self.batch.batch))
