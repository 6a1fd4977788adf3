"""Separate environments, stepped as one batch. A failure in one is reported with its step and cause."""

import contextlib
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from rsq.envs.actions import Actions
from rsq.envs.base import IDLE, Integers, Step
from rsq.envs.spaces import Spaces
from rsq.errors import EnvironmentFailed, InputError

NOT_THE_USERS = "site-packages", str(Path(__file__).parents[2])
Members = TypeVar("Members", bound="Member")


class Member(Protocol):
    """One environment of a batch. `counted` names its counts, and `mask` flags the discrete actions that it allows."""

    observation_space: Any
    action_space: Any
    counted: Any
    may_mask: bool
    mask: Any

    def reset(self, *, seed: int) -> tuple[Any, Any]: ...

    def hold(self, action: Any, steps: int, /) -> tuple[Any, ...]:
        """The last observation; the sums of reward, cost, each count, each of several costs and steps; how it ended."""

    def render(self) -> Any: ...

    def close(self) -> None: ...


class GymBatch(Generic[Members]):
    """Steps its `envs` in turn, or on several `threads`.

    `keys` are those of several costs. Resets and steps happen within a `turn`. `frames` counts the steps of all copies.
    """

    sole = False
    scrubbed: Callable[[str], str] = str
    """Takes secrets out of a message."""

    def __init__(
        self,
        envs: Sequence[Members],
        env_id: str,
        actions: Actions,
        action_repeat: int,
        threads: int = 1,
        keys: Sequence[str] = (),
        turn: Callable[[], Any] = contextlib.nullcontext,
    ) -> None:
        self.envs, self.env_id, self.action_repeat, self.keys = envs, env_id, action_repeat, keys
        self.spaces = Spaces.of(envs[0].observation_space, actions)
        self.observations = np.zeros((len(envs), self.spaces.observation_size), self.spaces.dtype)
        self.masks = np.ones((len(envs), len(actions)), bool) if envs[0].may_mask and len(actions) > 1 else None
        self.masked = False
        self.frames = 0
        self._turn = turn
        self._seeds = [0] * len(envs)
        self._steps = [0] * len(envs)
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def reset(self, rows: Integers, seeds: Integers) -> None:
        with self._turn():
            for row, seed in zip(rows, seeds, strict=True):
                self._seeds[row] = int(seed)
                self._steps[row] = 0
                try:
                    self._observe(row, self.envs[row].reset(seed=int(seed))[0])
                except Exception as error:
                    raise self._failure(row, "the reset", error) from error

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        run = self._pool.map if self._pool else map
        counted = self.envs[0].counted
        chosen = np.asarray(discrete).tolist()
        outcomes = np.zeros((len(chosen), 5 + len(counted) + len(self.keys)))
        if rows := [row for row, each in enumerate(chosen) if each != IDLE]:
            command = self.spaces.actions.command
            commands = [command(chosen[row], None if continuous is None else continuous[row]) for row in rows]
            with self._turn():
                outcomes[rows] = list(run(self._hold, rows, commands))
        reward, cost, *sums, frames, terminated, truncated = outcomes.T
        self.frames += int(sum(frames.tolist()))
        counts = dict(zip(counted, sums, strict=False))
        costs = dict(zip(self.keys, sums[len(counted) :], strict=True))
        return Step(reward, cost, frames, terminated > 0, truncated > 0, counts, costs=costs)

    def _hold(self, row: int, command: Any) -> Sequence[float]:
        try:
            observation, *outcome = self.envs[row].hold(command, self.action_repeat)
            self._observe(row, observation)
        except Exception as error:
            raise self._failure(row, f"step {self._steps[row] + 1}", error) from error
        self._steps[row] += outcome[-3]
        return outcome

    def _observe(self, row: int, observation: Any) -> None:
        self.spaces.write(observation, self.observations[row])
        if self.masks is not None and ((mask := self.envs[row].mask) is not None or self.masked):
            self.masks[row] = True if mask is None else mask
            self.masked = True

    def _failure(self, row: int, when: str, error: Exception) -> Exception:
        if isinstance(error, EnvironmentFailed):  # a spare copy's
            return error
        return EnvironmentFailed(
            f"The environment {self.env_id} failed at {when} of the episode with seed {self._seeds[row]} "
            f"(after {self.frames:,} steps in all): {self.scrubbed(cause_of(error))}."
        )

    def inspect(self: "GymBatch[Any]", row: int) -> Any:
        """The state of a copy's attributes."""
        with self._turn():
            return self.envs[row].inspect()

    def render(self, row: int) -> Any:
        return self.envs[row].render()

    def state(self) -> list[NDArray[Any]]:
        return []

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        for env in self.envs:
            env.close()


def cause_of(error: Exception) -> str:
    """The message stands in for a traceback, so it names the last line that is not a library's."""
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not any(place in each.filename for place in NOT_THE_USERS)] or frames
    return f"it raised {type(error).__name__}: {error} ({Path(own[-1].filename).name}, line {own[-1].lineno})"
