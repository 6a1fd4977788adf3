"""Play whole episodes with any driver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch
from rsq.envs.counts import counts
from rsq.evaluation.drivers import Driver
from rsq.verdict import keyed

GAMMA = 0.99  # per frame. The paper's, whatever a run trained with, so that every run is measured alike

Episodes = dict[str, NDArray[Any]]
"""Arrays [episodes], by the names of `columns`. Sums are undiscounted. `cost_to_go` is the discounted stage cost that
followed a frame, averaged over the frames: the action value, as it turned out."""


def columns(constraints: Sequence[str] = ()) -> list[str]:
    return ["seed", "return", "cost", *counts(), "frames", "cost_to_go", *(keyed("cost", key) for key in constraints)]


def play(
    driver: Driver,
    batch: Batch,
    seeds: NDArray[Any],
    keys: Sequence[str],
    tick: Callable[[int], object] = lambda _: None,
    most_steps: int | None = None,
) -> Episodes:
    """One episode for each seed. `keys` are those of several costs. `tick` is told how many are over.

    With `most_steps`, an episode is left after so many.
    """
    names = columns(keys)[1:]
    totals = np.zeros((len(names), len(seeds)))
    episodes = dict(zip(names, totals, strict=True))
    num_envs = len(batch.observations)
    playing = np.full(num_envs, -1)  # the episode in each environment
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        # Start episodes in the environments that are free.
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            started += len(free)
            batch.reset(free, seeds[playing[free]])
            driver.reset(free)

        # Decide in those that are playing.
        rows = np.flatnonzero(playing >= 0)
        discrete = np.full(num_envs, IDLE)
        discrete[rows], chosen = driver.act(rows, playing[rows])
        continuous = np.zeros((num_envs, chosen.shape[1]), chosen.dtype)
        continuous[rows] = chosen

        # Step, and add to their totals.
        step = batch.step(discrete, continuous)
        driver.note(step)
        # The n-th frame's cost counts towards its own cost-to-go and each earlier frame's: 1 + γ + ... + γⁿ⁻¹ times.
        middle = episodes["frames"][playing] + (step.frames + 1) / 2  # of the frames that the action was held for
        owed = -step.reward * (1 - GAMMA**middle) / (1 - GAMMA)
        costs = (step.costs[key] for key in keys)
        sums = np.stack([step.reward, step.cost, *step.counts.values(), step.frames, owed, *costs])
        totals[:, playing[rows]] += sums[:, rows]
        if most_steps:
            playing[episodes["frames"][playing] >= most_steps] = -1
        playing[step.terminated | step.truncated] = -1
        tick(started - int((playing >= 0).sum()))
    whole = {name: episodes[name].astype(int) for name in (*counts(), "frames")}
    return {"seed": seeds, **episodes, **whole, "cost_to_go": episodes["cost_to_go"] / episodes["frames"]}
