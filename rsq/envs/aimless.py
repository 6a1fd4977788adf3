"""Random play, within the masks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Step


def at_random(
    batch: Batch, rows: Any, random: np.random.Generator, alike: bool = False
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The choices and axes of a step of `batch`, in which only `rows` act. If `alike`, they get the same draws."""
    count, actions = len(batch.observations), batch.spaces.actions
    choices, axes = np.full(count, IDLE), np.zeros((count, actions.axes), np.float32)
    draws = 1 + random.random((1 if alike else len(rows), len(actions)))
    choices[rows] = (draws if batch.masks is None else draws * batch.masks[rows]).argmax(-1)
    axes[rows] = random.uniform(-1, 1, (len(draws), actions.axes))
    return choices, axes


def wander(batch: Batch, row: int, seed: int) -> Iterator[tuple[NDArray[Any], NDArray[Any], Step]]:
    """The choices, axes and outcome of each step of one episode."""
    random = np.random.default_rng([seed, 1])  # apart from the environment's own stream of that seed
    batch.reset([row], [seed])
    while True:
        choices, axes = at_random(batch, [row], random)
        yield choices, axes, (step := batch.step(choices, axes))
        if step.terminated[row] or step.truncated[row]:
            return
