"""Play whole episodes with the greedy policy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Step
from rsq.envs.counts import counts
from rsq.policy.agent import Agent

GAMMA = 0.99  # per frame. The paper's, whatever a run trained with, so that every run is measured alike

Episodes = dict[str, NDArray[Any]]
"""Arrays [episodes], by the names of `columns`. Sums are undiscounted. `cost_to_go` is the discounted stage cost that
followed a frame, averaged over the frames: the action value, as it turned out."""


def columns() -> list[str]:
    return ["seed", "return", "cost", *counts(), "frames", "cost_to_go"]


def play(agent: Agent, batch: Batch, seeds: NDArray[Any], tick: Callable[[Step, int], object]) -> Episodes:
    """One episode for each seed. `tick` is given every step, and the number of episodes that are over."""
    totals = np.zeros((len(columns()) - 1, len(seeds)))
    reward, cost, *found, frames, cost_to_go = totals
    playing = np.full(len(batch.observations), -1)  # the episode in each copy
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            batch.reset(free, seeds[playing[free]])
            started += len(free)
        rows = np.flatnonzero(playing >= 0)
        actions = np.full(len(playing), IDLE)
        actions[rows] = agent(torch.from_numpy(batch.observations[rows]))[0].numpy()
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
