"""Separate environments, stepped as one batch. A failure in one is reported with its step and cause."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Step
from rsq.envs.spaces import Spaces
from rsq.errors import EnvironmentFailed, InputError


class GymBatch:
    """`envs` have Gymnasium's spaces, `reset` and `close`, and a Stepper's `hold` and `scene`."""

    def __init__(self, envs: Sequence[Any], env_id: str, grid: int, action_repeat: int, threads: int = 1) -> None:
        self.envs, self.env_id, self.action_repeat = envs, env_id, action_repeat
        self.spaces = Spaces.of(envs[0].observation_space, envs[0].action_space, grid)
        self.observations = np.zeros((len(envs), self.spaces.readings), self.spaces.dtype)
        self._seeds, self._steps = np.zeros((2, len(envs)), np.int64)
        self._frames = 0
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def reset(self, rows: Sequence[int], seeds: Sequence[int]) -> None:
        for row, seed in zip(rows, seeds, strict=True):
            self._seeds[row], self._steps[row] = seed, 0
            with self._blamed(row, "the reset"):
                self.observations[row] = self.spaces.flatten(self.envs[row].reset(seed=int(seed))[0])

    def step(self, actions: NDArray[Any]) -> Step:
        run = self._pool.map if self._pool else map
        outcomes = np.array(list(run(self._hold, range(len(actions)), actions)), np.float64).T
        reward, cost, goals, frames, terminated, truncated = outcomes
        self._frames += int(frames.sum())
        return Step(reward, cost, goals, frames, terminated > 0, truncated > 0)

    def _hold(self, row: int, action: int) -> Sequence[float]:
        if action == IDLE:
            return [0.0] * len(Step._fields)
        with self._blamed(row, f"step {self._steps[row] + 1}"):
            observation, *outcome = self.envs[row].hold(self.spaces.action(action), self.action_repeat)
            self.observations[row] = self.spaces.flatten(observation)
        self._steps[row] += self.action_repeat
        return outcome

    @contextmanager
    def _blamed(self, row: int, when: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"it raised {type(error).__name__}: {error}"
            raise EnvironmentFailed(
                f"The environment {self.env_id} failed at {when} of the episode with seed {self._seeds[row]} "
                f"(after {self._frames:,} steps in all): {cause}."
            ) from error

    def state(self) -> list[NDArray[Any]]:
        return []

    def scene(self, row: int) -> dict[str, NDArray[Any]]:
        return self.envs[row].scene()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        for env in self.envs:
            env.close()
