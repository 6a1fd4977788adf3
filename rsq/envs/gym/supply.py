"""The copies of an environment in one process, for the length of a fit or an evaluation."""

import contextlib
import functools
import itertools
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from rsq.envs.aimless import wander
from rsq.envs.gym import Gym, is_object
from rsq.envs.gym.batch import GymBatch, cause_of
from rsq.envs.gym.copying import Uncopyable, copy_of
from rsq.envs.gym.dice import dice_of, roll
from rsq.envs.gym.reach import layers
from rsq.envs.gym.sources import adapted
from rsq.envs.gym.stack import Adapter, check_wrappers
from rsq.envs.gym.stepper import LONGEST, Rules, Stepper
from rsq.envs.gym.trial import SEEDS, stand_apart
from rsq.envs.gym.vectors import Lanes
from rsq.errors import InputError

WATCHED = 3  # episodes
MOST_LANES = 256  # in all the copies of a vector environment
SEARCH_STEPS, SEARCH_SECONDS = 2000, 2
NOT_APART = (
    "an episode did not repeat with another copy beside it, so its copies share a simulator, or it has state or "
    "chance that `reset(seed=...)` does not set."
)
LOCKSTEP = "its lanes cannot be reset apart, so one is played at a time. A function that builds one lane is faster."
REBUILD = "A function that builds a new one is faster."


class Findings(NamedTuple):
    """What has been seen of an environment. The generators are as in `Habits`, and the rest as in `Clock`."""

    seen: set[Any]
    drawn: set[str]
    stepped: set[str]
    pinned: set[str]
    windows: set[int]
    overruns: int


class Supply:
    """It builds batches. Once `examine` has found that it must be `alone`, they are all one and the same copy."""

    def __init__(self, options: Gym) -> None:
        self.options, self.source, self.alone = options, options.source(), options.count == 1
        self.rules = Rules(options.cost_key, options.constraints, options.grid, options.max_steps, self._ends_by_itself)
        self.rules.habits.borrow(dice_of())
        self.signature = 0
        """It differs between most environments that were built differently."""
        self._only: GymBatch | None = None
        self._spare: list[Any] = []
        self._searched = False
        if is_object(self.source):
            if options.kwargs:
                raise InputError(f"env.kwargs cannot change {options.id}, which is built already. Pass its class.")
            with self._building():
                self.source = adapted(self.source, options.cost_keys)
                check_wrappers(self.source)

    def obstacle(self) -> str:
        """Why an object that was handed over must be played itself, if it must. Nothing is built or stepped."""
        if not is_object(self.source):
            return ""
        if isinstance(self.source, Adapter) and self.source.alone:
            return LOCKSTEP
        if isinstance(self.source, Adapter) and not self.source.copyable:
            return f"an object of its kind cannot be copied. {REBUILD}"
        try:
            copy_of(self.source)
        except Uncopyable as error:
            return f"{error}. {REBUILD}"
        return ""

    def examine(self) -> tuple[int, str]:
        """The most copies that it can play side by side, and the reason if that is one."""
        most, reason = (1, "") if self.alone else self._examine()
        self.alone = most == 1
        return most, reason

    def _examine(self) -> tuple[int, str]:
        if reason := self.obstacle():
            return 1, reason
        self._spare = [first := self._build(0)]
        if isinstance(first, Adapter) and first.alone:
            return 1, LOCKSTEP
        try:
            second = self._build(1)
        except InputError as error:
            return 1, f"a second cannot be built. {error}"
        self._spare = []
        if [*layers(first)][-1] is [*layers(second)][-1]:
            raise InputError(
                f"{self.options.id} returns the same environment each time. It must build a new one at each call, "
                "or else set env.count=1."
            )
        with contextlib.closing(self._batch_of([first, second], watched=2)) as pair:
            apart, takes = stand_apart(pair, self.rules.habits)
        self.signature ^= zlib.crc32(b"".join(step[-1].tobytes() for step in takes[0].steps[:10]))
        if not apart:
            return 1, NOT_APART
        return max(2, MOST_LANES // len(first.envs)) if isinstance(first, Lanes) else self.options.count, ""

    def batch(self, rows: Sequence[int]) -> GymBatch:
        """A copy for each of `rows`. Close it with `release`."""
        if not self.alone:
            return self._batch_of(map(self._build, rows), watched=int(rows[0] == 0))
        self._only = self._only or self._batch_of([self._spare.pop() if self._spare else self._build(rows[0])], 1)
        return self._only

    def release(self, batch: GymBatch) -> None:
        if batch is not self._only:
            batch.close()

    def findings(self, batch: GymBatch) -> Findings:
        habits, clocks = self.rules.habits, [each.clock for each in batch.envs]
        windows, overruns = {each.window for each in clocks if each.window}, sum(each.overruns for each in clocks)
        return Findings(self.rules.seen, habits.drawn, habits.stepped, habits.pinned, windows, overruns)

    def search(self, keys: Sequence[str]) -> set[Any]:
        """The keys of `info`, after a spare copy has played at random in search of `keys`, which may be rare."""
        if not (self.alone or self._searched or self.rules.seen >= set(keys)):
            self._searched, deadline = True, time.monotonic() + SEARCH_SECONDS
            with contextlib.closing(self._batch_of([self._build(0)])) as spare:
                steps = (step for seed in itertools.count(SEEDS[0]) for step in wander(spare, 0, seed))
                for _ in itertools.islice(steps, SEARCH_STEPS):
                    if self.rules.seen >= set(keys) or time.monotonic() > deadline:
                        break
        return set(self.rules.seen)

    def close(self) -> None:
        try:
            for each in (self._only, *self._spare):
                getattr(each, "close", lambda: None)()
        finally:
            self._only, self._spare = None, []
            self.rules.habits.give_back()

    def _ends_by_itself(self) -> bool | None:
        return None if self.alone else self._random_play_ends

    @functools.cached_property
    def _random_play_ends(self) -> bool:
        with contextlib.closing(self._batch_of([self._build(0)])) as spare:
            clock = spare.envs[0].clock
            clock.limit, clock.is_open = LONGEST, False
            for _ in wander(spare, 0, SEEDS[0]):
                pass
            return clock.window is None

    def _batch_of(self, envs: Iterable[Any], watched: int = 0) -> GymBatch:
        """The first `watched` copies note what they do with their generators."""
        options, ours = self.options, not is_object(self.source)  # closing a copy could close what the original holds
        with contextlib.ExitStack() as stack:
            steppers = []
            for row, env in enumerate(envs):
                stack.callback(getattr(env, "close", int) if ours else int)
                steppers.append(Stepper(env, self.rules, WATCHED * (row < watched), ours))
            keys, turn = options.constraints, self.rules.habits.apart_from_the_learner
            batch = GymBatch(steppers, options.id, options.grid, options.action_repeat, keys=keys, turn=turn)
            stack.pop_all()
        return batch

    def _build(self, row: int) -> Any:
        arguments = self.options.arguments()
        with self._building(row > 1 and self.options.processes == 1), self.rules.habits.apart_from_the_learner():
            if is_object(self.source):
                env = self.source if self.alone else copy_of(self.source)
            else:
                roll(dice_of(), f"row {row}")  # a constructor may draw from the global generators
                env = adapted(self.source(**arguments), self.options.cost_keys)
                check_wrappers(env)
        self.signature = self.signature or zlib.crc32(repr([_settings(each) for each in layers(env)]).encode())
        return env

    @contextlib.contextmanager
    def _building(self, is_extra: bool = False) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            remedy = " Others were built, and a fit has up to twice env.count: lower that." * is_extra
            raise InputError(
                f"Building the environment {self.options.id} failed: {cause_of(error)}.{remedy}"
            ) from error


def _settings(layer: Any) -> tuple[str, dict[str, Any]]:
    """Its name and its plain attributes."""
    own = getattr(layer, "__dict__", {}).items()
    plain = {key: each for key, each in own if isinstance(each, int | float | str) and "seed" not in key}
    return type(layer).__name__, plain
