"""What episodes showed, whoever played them: the largest cost, the greatest length, and which were alike."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Batch, Environment, Integers, Step, Wrapper
from rsq.errors import WorstCostPassed
from rsq.verdict import ROUNDING, SOLE, Budget

MOST_STARTS = 20_000


class Trace(NamedTuple):
    """Checksums of an episode's first observation, and of all its observations, rewards and costs."""

    start: int
    whole: int


class Witness(Wrapper):
    """A batch that adds to its environment's `extremes`, and in which an episode above the worst cost is an error.

    Once `starts` is set, it gathers a checksum of how each episode began.
    """

    def __init__(self, batch: Batch, env: Environment) -> None:
        super().__init__(batch)
        self.env = env
        self.extremes = env.extremes
        self.starts: set[int] | None = None
        self._traces: dict[int, Trace] | None = None
        self._seeds = np.zeros(len(batch.observations), np.int64)
        self._totals: dict[str, NDArray[Any]] = {}
        self._frames = np.zeros(len(batch.observations))

    def reset(self, rows: Integers, seeds: Integers) -> None:
        self.batch.reset(rows, seeds)
        self._seeds[rows] = seeds
        for total in (self._frames, *self._totals.values()):
            total[rows] = 0
        if self.starts is not None and len(self.starts) < MOST_STARTS:
            self.starts.update(zlib.crc32(self.observations[row]) for row in rows)
        if self._traces is not None:
            for row in rows:
                start = zlib.crc32(self.observations[row])
                self._traces[int(self._seeds[row])] = Trace(start, start)

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        step = self.batch.step(discrete, continuous)
        self._frames += step.frames
        for key, cost in (step.costs or {SOLE: step.cost}).items():
            self._totals[key] = self._totals.get(key, 0) + cost
        largest = {key: float(total[total.argmax()]) for key, total in self._totals.items()}  # `max` is far slower
        self.extremes.note(largest, int(self._frames[self._frames.argmax()]))
        for key, worst in exceeded(largest, self.env.most_cost()).items():
            raise WorstCostPassed(
                f"In {self.env.id}, the episode with seed {self._seeds[self._totals[key].argmax()]} reached a cost of "
                f"{largest[key]:g}{key and f' in {key!r}'}, above env.worst_cost of {worst:g}. No verdict can rest on "
                "that bound: raise it to the most that an episode can cost, or leave it unset."
            )
        if self._traces is not None:
            self._trace(self._traces, step)
        return step

    @contextlib.contextmanager
    def tracing(self) -> Iterator[dict[int, Trace]]:
        """Gives the trace of each episode that begins within it, by seed."""
        self._traces = {}
        try:
            yield self._traces
        finally:
            self._traces = None

    def _trace(self, traces: dict[int, Trace], step: Step) -> None:
        seen = np.concatenate([self.observations, step.reward[:, None], step.cost[:, None]], 1)
        for seed, frames, own in zip(self._seeds.tolist(), step.frames.tolist(), seen, strict=True):
            if frames:
                start, whole = traces.get(seed, (0, 0))
                traces[seed] = Trace(start, zlib.crc32(own, whole))

    def state_dict(self) -> dict[str, Any]:
        totals = {key: total.tolist() for key, total in self._totals.items()}
        return {"totals": totals, "starts": sorted(self.starts or ()), "longest": self.extremes.longest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.batch.state():  # or else the episodes start afresh
            self._totals = {key: np.array(total) for key, total in state["totals"].items()}
        if self.starts is not None:
            self.starts.update(state["starts"])
        self.extremes.note({}, state["longest"])


def exceeded(largest: dict[str, float], worst: Budget | None) -> dict[str, float]:
    """Those of the `worst` costs that are below the `largest`, by key. One number holds for each of several costs."""
    bounds = worst if isinstance(worst, dict) else {} if worst is None else dict.fromkeys(largest, worst)
    return {key: bound for key, bound in bounds.items() if largest.get(key, 0) > bound * (1 + ROUNDING)}


def check_worst(env: Environment, largest: dict[str, float]) -> None:
    """Refuse a worst cost that an earlier episode has disproved."""
    for key, worst in exceeded(largest, env.most_cost()).items():
        raise WorstCostPassed(
            f"An episode of {env.id} has already cost {largest[key]:g}{key and f' in {key!r}'}, above the worst cost "
            f"of {worst:g}. No verdict can rest on that bound: raise env.worst_cost, --worst-cost or worst_cost= to "
            "the most that an episode can cost, or leave it unset."
        )
