"""Repeats are not evidence: a batch that looks over the episodes that were played on it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Integers, Step
from rsq.envs.gym.supply import Findings
from rsq.envs.gym.trial import Take
from rsq.envs.seeds import RANGE, Purpose
from rsq.errors import say

MOST_REPLAYS = 1000  # which show an event that has a chance of 0.5%, 99 times in 100
ROUTINE_REPLAYS = 200
SECONDS = 2  # for replays. If there is cause, they may take as long as the episodes did
LEAST_EPISODES = 20


class Reviewed:
    """`batch` is one of `supply`'s."""

    def __init__(self, batch: Any, supply: Any, env_id: str, sole: bool, close: Callable[[], None]) -> None:
        self._batch, self.supply, self._id, self.sole, self.close = batch, supply, env_id, sole, close
        self._width, self._replays = len(batch.observations), 0
        self._is_checked = supply.alone  # copies that have a process each cannot meddle with one another
        self._take: Take | None = None
        self._copies: list[int] | None = None
        self._is_noting = self._has_repeated = self._has_varied = self._differ_by_copy = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def findings(self) -> Findings:
        return self.supply.findings(self._batch)

    def reset(self, rows: Integers, seeds: Integers) -> None:
        self._batch.reset(rows, seeds)
        if self._copies is not None:
            if not self._copies and rows[0] == 0:
                self._take, self._is_noting = Take(int(seeds[0]), []), self._width > 1
            self._copies += map(int, rows)

    def step(self, choices: NDArray[Any], axes: NDArray[Any] | None = None) -> Step:
        step = self._batch.step(choices, axes)
        if self._copies and self._take and self._is_noting and choices[0] != IDLE:
            self._take.note(self._batch, 0, choices, axes, step)
            self._is_noting = not (step.terminated[0] or step.truncated[0])
        return step

    def vouch(self, play: Callable[[int], dict[str, Any]], policies: NDArray[Any]) -> dict[str, Any]:
        """The episodes that `play` gives on so many copies, played again if they prove unsound.

        Episodes with the same row of `policies` [episodes, ...] have the same policy. NaN stands for random play.
        """
        while True:
            overruns, start, self._copies = self.findings().overruns, time.monotonic(), []
            try:
                episodes = play(self._width)
            finally:
                copies, self._copies = np.array(self._copies), None
            findings = self.findings()
            if findings.overruns > overruns:
                continue
            if np.isnan(policies).any():
                return episodes
            outcomes = np.c_[policies, np.stack([each for name, each in episodes.items() if name != "seed"], -1)]
            is_suspect = not findings.drawn - findings.pinned and _distinct(outcomes) < len(outcomes)
            is_suspect |= self.supply.alone and _distinct(episodes["cost"]) < len(outcomes)  # it may not repeat at all
            if not copies.any() or self._repeats(len(outcomes), is_suspect, time.monotonic() - start):
                self._tally(policies, outcomes, copies, is_suspect)
                return episodes
            say(
                f"{self._id} did not repeat an episode, so its copies may share a simulator or play one another's "
                "episodes. These are played again on one copy. With env.count=1, training would use one too."
            )
            self._width = 1

    def _repeats(self, times: int, is_suspect: bool, seconds: float) -> bool:
        """Whether the first copy plays its first episode alike, when alone and time after time.

        If it has a stream of chance that no seed sets, then so has each copy, and perhaps the same. Unless that is
        suspected, once will do for validation, or for an environment that is slow.
        """
        assert self._take
        routine = 1 if self._take.seed // RANGE == Purpose.VALIDATION else ROUTINE_REPLAYS
        times, start = min(times, (MOST_REPLAYS if is_suspect else routine) - self._replays), time.monotonic()
        for done in range(1, 1 + times * (is_suspect or not self._is_checked)):
            self._replays += 1
            if not self._take.repeats(self._batch, 0):
                return False
            spent = time.monotonic() - start
            if spent > max(seconds, SECONDS) if is_suspect else spent / done * times > SECONDS:
                self._is_checked = True
                break
        return True

    def _tally(self, policies: NDArray[Any], outcomes: NDArray[Any], copies: NDArray[Any], is_suspect: bool) -> None:
        self._has_repeated |= len(outcomes) > _distinct(outcomes)
        self._has_varied |= (varies := _distinct(outcomes) > _distinct(policies))
        turns = _distinct(np.c_[policies, copies])
        if is_suspect and varies and len(outcomes) >= turns + LEAST_EPISODES:
            self._differ_by_copy |= _distinct(np.c_[outcomes, copies]) == turns

    def facts(self) -> dict[str, Any]:
        """`repeats` says why the episodes are no evidence, and `deterministic` that they were bound to be alike."""
        findings, are_alike = self.findings(), self._has_repeated and not self._has_varied
        facts: dict[str, Any] = {"window": max(findings.windows, default=None)}
        if pinned := findings.pinned & (findings.drawn if are_alike else findings.stepped):
            facts["repeats"] = (
                f"Each reset gives the generator {min(pinned)} the same seed, so episodes repeat its numbers. "
                "Seed it from the seed that reset is given."
            )
        elif self._differ_by_copy:
            facts["repeats"] = (
                "Each copy played one episode over and over, as when a constructor draws what reset should. "
                "Draw it in reset, from self.np_random."
            )
        elif are_alike and not findings.drawn:
            facts["deterministic"] = True
        return facts


def _distinct(rows: NDArray[Any]) -> int:
    return len(np.unique(rows, axis=0))
