"""Random play, within the masks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Step

RANDOM_STYLES = 1, 2  # two streams of random actions
HELD_STYLES = -1, -2  # the first action throughout, and the last


def at_random(
    batch: Batch, rows: Any, random: np.random.Generator, alike: bool = False
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The discrete and continuous actions of a step in which only `rows` act. If `alike`, they get the same draws."""
    count = len(batch.observations)
    actions = batch.spaces.actions
    discrete = np.full(count, IDLE)
    continuous = np.zeros((count, actions.dimensions), np.float32)
    draws = 1 + random.random((1 if alike else len(rows), len(actions)))
    discrete[rows] = (draws if batch.masks is None else draws * batch.masks[rows]).argmax(-1)
    continuous[rows] = random.uniform(-1, 1, (len(draws), actions.dimensions))
    return discrete, continuous


def random_episode(batch: Batch, row: int, seed: int, style: int = RANDOM_STYLES[0]) -> Iterator[Step]:
    """The steps of one episode, played in one of the styles."""
    random = np.random.default_rng([seed, abs(style)])  # apart from the environment's own stream of that seed
    batch.reset([row], [seed])
    while True:
        discrete, continuous = at_random(batch, [row], random)
        if style in HELD_STYLES:
            end = HELD_STYLES.index(style)
            allowed = range(len(batch.spaces.actions)) if batch.masks is None else np.flatnonzero(batch.masks[row])
            discrete[row] = allowed[-end]
            continuous[row] = 2 * end - 1
        yield (step := batch.step(discrete, continuous))
        if step.terminated[row] or step.truncated[row]:
            return
