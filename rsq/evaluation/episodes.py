"""Play whole episodes with any driver."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Step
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
    sums = np.zeros((len(names), num_envs))
    frames = sums[names.index("frames")]
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        # Start episodes in the environments that are free.
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            started += len(free)
            sums[:, free] = 0
            batch.reset(free, seeds[playing[free]])
            driver.reset(free)

        # Play until one of them is over.
        rows = np.flatnonzero(playing >= 0)
        numbers = playing[rows]
        ended = rows[:0]
        while not len(ended):
            step = _decide_and_step(driver, batch, rows, numbers)
            costs = (step.costs[key] for key in keys)
            sums += [step.reward, step.cost, *step.counts.values(), step.frames, _owed(step, frames), *costs]
            is_over = step.terminated | step.truncated
            ended = rows[(is_over | (frames >= most_steps) if most_steps else is_over)[rows]]
            tick(started - len(rows) + len(ended))
        totals[:, playing[ended]] = sums[:, ended]
        playing[ended] = -1
    whole = {name: episodes[name].astype(int) for name in (*counts(), "frames")}
    return {"seed": seeds, **episodes, **whole, "cost_to_go": episodes["cost_to_go"] / episodes["frames"]}


def _decide_and_step(driver: Driver, batch: Batch, rows: NDArray[Any], numbers: NDArray[Any]) -> Step:
    """In the `rows` where the episodes of these `numbers` are playing. The others stay idle."""
    discrete, continuous = driver.act(rows, numbers)
    if len(rows) < (num_envs := len(batch.observations)):
        chosen = discrete, continuous
        discrete = np.full(num_envs, IDLE)
        continuous = np.zeros((num_envs, continuous.shape[1]), continuous.dtype)
        discrete[rows], continuous[rows] = chosen
    driver.note(step := batch.step(discrete, continuous))
    return step


def _owed(step: Step, before: NDArray[Any]) -> NDArray[Any]:
    """The n-th frame's cost counts towards its own cost-to-go and each earlier frame's: 1 + γ + ... + γⁿ⁻¹ times."""
    middle = before + (step.frames + 1) / 2  # of the frames that the action was held for
    return -step.reward * (1 - GAMMA**middle) / (1 - GAMMA)
