"""Episodes noted step by step and played again, which shows whether a copy depends on more than its seed."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsq.envs.aimless import wander
from rsq.envs.base import IDLE, Batch, Step
from rsq.envs.gym.dice import Habits
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.errors import EnvironmentFailed

LEAST_STEPS, MOST_STEPS, SECONDS = 10, 200, 0.25
SEEDS = episode_seeds(Purpose.TRAINING, 0, LEAST_STEPS + 1, first=-LEAST_STEPS - 1).tolist()
"""Those before a series of training's."""


class Take(NamedTuple):
    """An episode, or its start: for each step the choice, the axes, and a `glance` at what followed."""

    seed: int
    steps: list[tuple[int, Any, NDArray[Any]]]

    def note(self, batch: Batch, row: int, choices: NDArray[Any], axes: Any, step: Step) -> None:
        self.steps.append((choices[row], 0 if axes is None else axes[row].copy(), glance(batch, row, step)))

    def repeats(self, batch: Batch, row: int, meanwhile: Callable[[], object] = int) -> bool:
        """Whether `row` plays it alike. `meanwhile` is called before each step."""
        count = len(batch.observations)
        choices, axes = np.full(count, IDLE), np.zeros((count, batch.spaces.actions.axes), np.float32)
        batch.reset([row], [self.seed])
        for choices[row], axes[row], expected in self.steps:
            meanwhile()
            if batch.masks is not None and not batch.masks[row, choices[row]]:
                return False
            if (abs(glance(batch, row, batch.step(choices, axes)) - expected) > 1e-9 * (1 + abs(expected))).any():
                return False
        return True


def glance(batch: Batch, row: int, step: Step) -> NDArray[np.float64]:
    """A few numbers that change with any outcome or reading."""
    readings = batch.observations[row]
    return np.array([*(each[row] for each in step[:5]), readings @ _scrambler(len(readings))], np.float64)


@functools.cache
def _scrambler(size: int) -> NDArray[np.float64]:
    return np.cos(np.arange(size))


def stand_apart(pair: Batch, habits: Habits) -> tuple[bool, list[Take]]:
    """Whether a copy plays alone as it does with another stepped beside it, and what it played.

    The copy is the later of the two, since a shared simulator belongs to the last that was built.
    """
    takes, deadline = [], time.monotonic() + SECONDS
    seeds, steps = iter(SEEDS[1:]), 0
    while steps < LEAST_STEPS:
        takes.append(take := Take(next(seeds), []))
        for choices, axes, step in wander(pair, 1, take.seed):
            take.note(pair, 1, choices, axes, step)
            if (steps := steps + 1) >= MOST_STEPS or (steps >= LEAST_STEPS and time.monotonic() > deadline):
                break
    habits.carried |= habits.drawn & _shared(*(each.dice.found for each in pair.envs))  # type: ignore[attr-defined]
    beside = (step for _ in range(LEAST_STEPS) for step in wander(pair, 0, SEEDS[0]))
    few = zip(range(LEAST_STEPS), beside, strict=False)
    with contextlib.suppress(EnvironmentFailed):  # which did not happen to a copy that was alone
        return all(take.repeats(pair, 1, lambda: next(few, None)) for take in takes), takes
    return False, takes


def _shared(one: dict[str, Any], other: dict[str, Any]) -> set[str]:
    return {path for path in one.keys() & other.keys() if one[path].generator is other[path].generator}
