"""Separate environments, stepped as one batch. A failure in one is reported with its step and cause."""

import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Integers, Step
from rsq.envs.spaces import Spaces
from rsq.errors import EnvironmentFailed, InputError


class GymBatch:
    """`envs` have Gymnasium's spaces, `reset` and `close`, and a Stepper's `hold` and `counted`."""

    masks: NDArray[Any] | None = None
    masked = sole = False

    def __init__(
        self, envs: Sequence[Any], env_id: str, grid: int | None, action_repeat: int, threads: int = 1
    ) -> None:
        self.envs, self.env_id, self.action_repeat = envs, env_id, action_repeat
        self.spaces = Spaces.of(envs[0].observation_space, envs[0].action_space, grid)
        self.observations = np.zeros((len(envs), self.spaces.readings), self.spaces.dtype)
        self._seeds, self._steps = np.zeros((2, len(envs)), np.int64)
        self._frames = 0
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def reset(self, rows: Integers, seeds: Integers) -> None:
        for row, seed in zip(rows, seeds, strict=True):
            self._seeds[row], self._steps[row] = seed, 0
            with self._blamed(row, "the reset"):
                self.observations[row] = self.spaces.flatten(self.envs[row].reset(seed=int(seed))[0])

    def step(self, choices: NDArray[Any], axes: NDArray[Any] | None = None) -> Step:
        run = self._pool.map if self._pool else map
        outcomes = np.array(
            list(run(self._hold, range(len(choices)), choices, [None] * len(choices) if axes is None else axes)),
            np.float64,
        ).T
        reward, cost, *counts, frames, terminated, truncated = outcomes
        self._frames += int(frames.sum())
        named = dict(zip(self.envs[0].counted, counts, strict=True))
        return Step(reward, cost, frames, terminated > 0, truncated > 0, named)

    def _hold(self, row: int, choice: int, axes: Any) -> Sequence[float]:
        if choice == IDLE:
            return [0.0] * (5 + len(self.envs[row].counted))
        with self._blamed(row, f"step {self._steps[row] + 1}"):
            observation, *outcome = self.envs[row].hold(self.spaces.actions.command(choice, axes), self.action_repeat)
            self.observations[row] = self.spaces.flatten(observation)
        self._steps[row] += self.action_repeat
        return outcome

    @contextmanager
    def _blamed(self, row: int, when: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = error if isinstance(error, InputError) else _raised(error)
            raise EnvironmentFailed(
                f"The environment {self.env_id} failed at {when} of the episode with seed {self._seeds[row]} "
                f"(after {self._frames:,} steps in all): {cause}."
            ) from error

    def state(self) -> list[NDArray[Any]]:
        return []

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        for env in self.envs:
            env.close()


def _raised(error: Exception) -> str:
    """The message stands in for a traceback, so it names the last line that is not a library's."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if "site-packages" not in each.filename] or frames
    return f"it raised {type(error).__name__}: {error} ({Path(own[-1].filename).name}, line {own[-1].lineno})"
