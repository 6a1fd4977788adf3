"""Copies that are stepped in other processes, on Gymnasium's AsyncVectorEnv. Each worker holds several."""

import contextlib
import functools
import gc
import itertools
import multiprocessing.connection
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Extremes, Integers, Step
from rsq.envs.gym.batch import GymBatch, cause_of
from rsq.envs.gym.sources import Registered
from rsq.envs.gym.supply import Examination, Supply
from rsq.errors import EnvironmentFailed, InputError

if TYPE_CHECKING:
    from rsq.envs.gym import Gym

GLANCE_SECONDS, CLOSING_SECONDS = 0.2, 10
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Host(gymnasium.Env[Any, Any]):
    """Worker `index` of `stride`, which has every so many rows of each batch. It builds nothing until it is asked."""

    def __init__(self, options: "Gym", index: int, stride: int, parent: int, spec: Any) -> None:
        self.observation_space = self.action_space = gymnasium.spaces.Discrete(1)
        self.options, self.index, self.stride = options, index, stride
        if spec:  # a spawned process lacks an id that a notebook or a script's main part has registered
            gymnasium.registry.setdefault(spec.id, spec)
        self.batches: dict[int, GymBatch] = {}
        if os.getpid() != parent:  # Gymnasium builds one in the parent too, to read its spaces
            for number in (signal.SIGINT, signal.SIGTERM):  # the fit gets them too, and needs its workers to stop well
                signal.signal(number, lambda *_: None)
            threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
            gc.freeze()  # or a collection would copy all the pages that it shares with its parent
            if torch := sys.modules.get("torch"):  # its threads did not come along
                torch.set_num_threads(1)

    @functools.cached_property
    def supply(self) -> Supply:
        return Supply(self.options)

    def serve(self, request: str, *arguments: Any) -> Any:
        """An error is an answer too."""
        try:
            return getattr(self, f"_{request}")(*arguments)
        except InputError as error:
            return (EnvironmentFailed if isinstance(error, EnvironmentFailed) else InputError)(str(error))
        except Exception as error:
            return EnvironmentFailed(
                f"The environment {self.options.id} failed: {self.options.scrubbed(cause_of(error))}."
            )

    def _examine(self) -> Any:
        return self.supply.examine() if self.index == 0 else None

    def _adopt(self, found: Examination) -> None:
        self.supply.adopt(found)

    def _search(self, keys: Sequence[str]) -> Any:
        return self.supply.search(keys if self.index == 0 else ())

    def _open(self, key: int, count: int) -> Any:
        if rows := range(self.index, count, self.stride):
            batch = self.batches[key] = self.supply.batch(rows)
            return batch.spaces, batch.masks is not None
        return None

    def _reset(self, key: int, frames: int, rows: list[int], seeds: list[int]) -> Any:
        if own := [(row // self.stride, seed) for row, seed in zip(rows, seeds, strict=True) if self._has(row)]:
            batch = self.batches[key]
            batch.frames = frames
            batch.reset(*zip(*own, strict=True))
            return _seen(batch)
        return None

    def _step(self, key: int, frames: int, discrete: NDArray[Any], continuous: NDArray[Any] | None) -> Any:
        if batch := self.batches.get(key):
            own = slice(self.index, None, self.stride)
            batch.frames = frames
            step = batch.step(discrete[own], None if continuous is None else continuous[own])
            return _seen(batch), np.stack([*step[:5], *step.counts.values(), *step.costs.values()]), list(step.counts)
        return None

    def _render(self, key: int, row: int) -> Any:
        return self.batches[key].render(row // self.stride) if self._has(row) else None

    def _inspect(self, key: int, row: int) -> Any:
        return self.batches[key].inspect(row // self.stride) if self._has(row) else None

    def _window(self, key: int) -> Any:
        return self.supply.window(self.batches[key]) if key in self.batches else None

    def _release(self, key: int) -> None:
        if key in self.batches:
            self.supply.release(self.batches.pop(key))

    def _finish(self) -> None:
        try:
            for key in list(self.batches):
                self._release(key)
            if "supply" in vars(self):
                vars(self).pop("supply").close()
        finally:
            sys.stdout.flush()

    def _has(self, row: int) -> bool:
        return row % self.stride == self.index

    def close(self) -> None:
        self._finish()


def _seen(batch: GymBatch) -> tuple[Any, Any]:
    return batch.observations, batch.masks if batch.masked else None


def _die_with(parent: int) -> None:
    """A process that is killed closes nothing. An orphan gets another parent, except on Windows."""
    starter: Any = multiprocessing.parent_process()
    while starter.is_alive() if sys.platform == "win32" else os.getppid() == parent:
        time.sleep(GLANCE_SECONDS)
    time.sleep(GLANCE_SECONDS)  # for the environments to close, if the worker has noticed by itself
    os._exit(1)


class Workers:
    """A `Supply` over `count` processes. Forking, where that is sound, lets them have any object."""

    def __init__(self, options: "Gym", count: int) -> None:
        self.options, self.count = options, count
        theirs = options.with_extremes(Extremes())
        source = options.source()
        spec = source.spec if isinstance(source, Registered) else None
        hosts: Any = [functools.partial(Host, theirs, index, count, os.getpid(), spec) for index in range(count)]
        # A daemon could not start a simulator of its own.
        self._vector = gymnasium.vector.AsyncVectorEnv(hosts, shared_memory=False, context=START_METHOD, daemon=False)
        self._keys = itertools.count()
        self._is_sound = True

    def examine(self) -> Examination:
        return self.ask("examine")[0]

    def adopt(self, found: Examination) -> None:
        self.ask("adopt", found)

    def batch(self, rows: Sequence[int]) -> "RemoteBatch":
        return RemoteBatch(self, next(self._keys), len(rows))

    def release(self, batch: "RemoteBatch") -> None:
        if self._is_sound:
            self.ask("release", batch.key)

    def window(self, batch: "RemoteBatch") -> int | None:
        return max(filter(None, self.ask("window", batch.key)), default=None)

    def search(self, keys: Sequence[str]) -> tuple[set[Any], dict[str, float]]:
        answers = self.ask("search", keys)
        return set().union(*(seen for seen, _ in answers)), answers[0][1]

    def ask(self, request: str, *arguments: Any, patience: float = np.inf) -> Sequence[Any]:
        """Every worker's answer."""
        vector = self._vector
        deadline = time.monotonic() + patience
        self._is_sound = False
        try:
            vector.call_async("serve", request, *arguments)
            for pipe, process in zip(vector.parent_pipes, vector.processes, strict=True):
                while not pipe.poll(GLANCE_SECONDS):  # a child of the worker may keep its pipe open
                    if not process.is_alive() or time.monotonic() > deadline:
                        raise EOFError
            answers = vector.call_wait()
        except (EOFError, OSError):
            raise self._death() from None
        self._is_sound = True
        if errors := [each for each in answers if isinstance(each, InputError)]:
            raise errors[0]
        return answers

    def _death(self) -> EnvironmentFailed:
        multiprocessing.connection.wait([each.sentinel for each in self._vector.processes], 1)
        for process in self._vector.processes:
            process.join(0.01)
        code = next((each.exitcode for each in self._vector.processes if each.exitcode is not None), 0)
        how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"ended with exit code {code}"
        return EnvironmentFailed(
            f"The environment {self.options.id} failed: a worker process died. It {how}, as when a simulator crashes "
            "or memory runs out."
        )

    def close(self) -> None:
        vector = self._vector
        try:
            with contextlib.suppress(EnvironmentFailed):
                if self._is_sound:
                    self.ask("finish", patience=CLOSING_SECONDS)
        finally:
            vector.closed, self._is_sound = True, False
            for process in vector.processes:
                process.kill()
            for pipe, process in zip(vector.parent_pipes, vector.processes, strict=True):
                process.join()
                pipe.close()


class RemoteBatch:
    """Rows are dealt out in turn, so that the workers have like shares of any first few."""

    sole = False

    def __init__(self, workers: Workers, key: int, count: int) -> None:
        self.workers = workers
        self.key = key
        self.masked = False
        self.frames = 0
        self.spaces, has_masks = workers.ask("open", key, count)[0]
        self.observations = np.zeros((count, self.spaces.observation_size), self.spaces.dtype)
        self.masks = np.ones((count, len(self.spaces.actions)), bool) if has_masks else None

    def reset(self, rows: Integers, seeds: Integers) -> None:
        answers = self.workers.ask("reset", self.key, self.frames, [*map(int, rows)], [*map(int, seeds)])
        for index, seen in enumerate(answers):
            if seen:
                self._take(index, *seen)

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        answers = [*filter(None, self.workers.ask("step", self.key, self.frames, discrete, continuous))]
        _, first, counted = answers[0]
        outcomes = np.empty((len(first), len(discrete)))
        for index, (seen, own, _) in enumerate(answers):
            self._take(index, *seen)
            outcomes[:, index :: self.workers.count] = own
        reward, cost, frames, terminated, truncated, *sums = outcomes
        self.frames += int(frames.sum())
        costs = dict(zip(self.workers.options.constraints, sums[len(counted) :], strict=True))
        return Step(
            reward, cost, frames, terminated > 0, truncated > 0, dict(zip(counted, sums, strict=False)), 0, costs
        )

    def _take(self, index: int, observations: NDArray[Any], masks: NDArray[Any] | None) -> None:
        self.observations[index :: self.workers.count] = observations
        if masks is not None and self.masks is not None:
            self.masks[index :: self.workers.count] = masks
            self.masked = True

    def inspect(self, row: int) -> Any:
        return self.workers.ask("inspect", self.key, row)[row % self.workers.count]

    def render(self, row: int) -> Any:
        return self.workers.ask("render", self.key, row)[row % self.workers.count]

    def state(self) -> list[NDArray[Any]]:
        return []
