"""Play whole episodes with the greedy policy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Environment, Step
from rsq.envs.counts import counts
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.policy.agent import Agent

GAMMA = 0.99  # per frame. The paper's, whatever a run trained with, so that every run is measured alike

Episodes = dict[str, NDArray[Any]]
"""Arrays [episodes], by the names of `columns`. Sums are undiscounted. `cost_to_go` is the discounted stage cost that
followed a frame, averaged over the frames: the action value, as it turned out."""


def columns() -> list[str]:
    return ["seed", "return", "cost", *counts(), "frames", "cost_to_go"]


def play(
    agent: Agent, batch: Batch, seeds: NDArray[Any], tick: Callable[[Step, int], object], weights: Any = None
) -> Episodes:
    """One episode for each seed, at its own of `weights` or else the agent's. At a weight of NaN it acts at random.

    `tick` is given every step, and the number of episodes that are over.
    """
    weights = agent.weight.expand(len(seeds)) if weights is None else torch.as_tensor(weights).float()
    history, random = agent.inputs.no_history(len(batch.observations)), np.random.default_rng(seeds[0])
    totals = np.zeros((len(columns()) - 1, len(seeds)))
    reward, cost, *found, frames, cost_to_go = totals
    playing = np.full(len(batch.observations), -1)  # the episode in each copy
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            batch.reset(free, seeds[playing[free]])
            started, history[free] = started + len(free), 0
        rows = np.flatnonzero(playing >= 0)
        actions = np.full(len(playing), IDLE)
        own = weights[playing[rows]]
        chosen, _, history[rows] = agent(torch.from_numpy(batch.observations[rows]), history[rows], own.nan_to_num())
        actions[rows] = np.where(own.isnan(), random.integers(len(agent.spaces.actions), size=len(rows)), chosen)
        step = batch.step(actions)
        # The n-th frame's cost counts towards its own cost-to-go and each earlier frame's: 1 + γ + ... + γⁿ⁻¹ times.
        middle = frames[playing] + (step.frames + 1) / 2  # of the frames that the action was held for
        owed = -step.reward * (1 - GAMMA**middle) / (1 - GAMMA)
        totals[:, playing[rows]] += np.stack([step.reward, step.cost, *step.counts.values(), step.frames, owed])[
            :, rows
        ]
        playing[step.terminated | step.truncated] = -1
        tick(step, started - int((playing >= 0).sum()))
    whole = (each.astype(int) for each in (*found, frames))
    return dict(zip(columns(), (seeds, reward, cost, *whole, cost_to_go / frames), strict=True))


@dataclass(eq=False)
class Player:
    """Plays validation episodes of `env`, from the series of `seed`. `pause` is called between steps.

    `build` gives the batch, when it is first needed.
    """

    agent: Agent
    env: Environment
    seed: int
    build: Callable[[], Batch]
    pause: Callable[[], object]

    @cached_property
    def batch(self) -> Batch:
        return self.build()

    def __call__(self, numbers: NDArray[Any], weights: Any = None, show: Callable[[int], object] = int) -> Episodes:
        """The episodes at these `numbers` in the series. `show` is told how many are over."""
        seeds = episode_seeds(Purpose.VALIDATION, self.seed, numbers.max() + 1)[numbers]
        return play(self.agent, self.batch, seeds, lambda _, done: (show(done), self.pause()), weights)

    def facts(self) -> dict[str, Any]:
        """What an evaluation says of how it was played."""
        return {"env": self.env.id, "seeds": [self.seed], "window": self.env.window(self.batch)}
