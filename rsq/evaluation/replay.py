"""Play one episode of an evaluation again, alone, and yet exactly as it went.

A network rounds differently in a batch of another size, and an episode that differs by one rounding soon differs
altogether. So the policy is given the same batch again, in which stand-ins take the places of the other episodes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Batch, Integers, Step
from rsq.envs.counts import counts
from rsq.verdict.score import Score


class Seating(NamedTuple):
    """Episodes of `seeds`, which lasted so many `frames`, were played in turn on `copies`. Ours is at `place`."""

    seeds: Sequence[int]
    frames: Sequence[int]
    copies: int = 1
    place: int = 0

    @classmethod
    def of(cls, score: Score, seed: int, count: int) -> Self:
        """As `seed` was played for `score`, with at most `count` copies."""
        seeds = score.per_episode["seed"]
        frames = score.per_episode["frames"]
        played = score.played or {"copies": min(count, len(seeds)), "rounds": [len(seeds)]}
        index = seeds.index(seed)
        ends = np.cumsum([0, *played["rounds"]]).tolist()
        start = max(each for each in ends if each <= index)
        end = min(each for each in ends if each > index)
        return cls(seeds[start:end], frames[start:end], played["copies"], index - start)


class Reenacted:
    """A batch in which the one copy of `real` plays its episode of `seating`, and the others only take their time.

    `watch` is told of the real episode's reset, with None, and of each of its steps.
    """

    def __init__(
        self, real: Batch, seating: Seating, repeat: int, keys: Sequence[str], watch: Callable[[Step | None], object]
    ) -> None:
        self.real, self.seating, self.repeat, self.keys, self.watch = real, seating, repeat, keys, watch
        self.spaces = real.spaces
        self.masked = real.masked
        self.sole = False
        self.observations = real.observations[:1].repeat(seating.copies, 0)
        self.masks = None if real.masks is None else np.ones((seating.copies, real.masks.shape[1]), bool)
        self._left = np.zeros(seating.copies, np.int64)  # decisions
        self._started = 0
        self._row: int | None = None

    def reset(self, rows: Integers, seeds: Integers) -> None:
        for row, seed in zip(rows, seeds, strict=True):
            self._left[row] = -(-self.seating.frames[self._started] // self.repeat)
            if self._started == self.seating.place:
                self._row = row
                self.real.reset([0], [seed])
                self._follow(row, None)
            self._started += 1

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        row, busy = self._row, self._left > 0
        if row is not None:
            self._left -= 1
        else:  # before the real episode, time skips to the next end; after it, to the last
            self._left -= self._left[busy].min() if self._started <= self.seating.place else self._left.max()
        ended = self._left <= 0
        nothing = np.zeros(len(discrete))
        if row is not None:
            step = self.real.step(discrete[[row]], None if continuous is None else continuous[[row]])
            self._follow(row, step)
            ended[row] = step.terminated[0] or step.truncated[0]
            self._row = None if ended[row] else row
        named = dict.fromkeys(counts(), nothing)
        costs = dict.fromkeys(self.keys, nothing)
        return Step(nothing, nothing, nothing + 1, ended, ended, named, costs=costs)

    def _follow(self, row: int, step: Step | None) -> None:
        self.observations[row] = self.real.observations[0]
        self.masked = self.real.masked
        if self.masks is not None and self.real.masks is not None:
            self.masks[row] = self.real.masks[0]
        self.watch(step)

    def state(self) -> list[NDArray[Any]]:
        return []

    def close(self) -> None:
        self.real.close()
