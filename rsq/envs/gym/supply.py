"""The copies of an environment in one process, for the length of a fit or an evaluation."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rsq.envs.base import Extremes
from rsq.envs.gym.arguments import is_object
from rsq.envs.gym.batch import GymBatch, cause_of
from rsq.envs.gym.rehearsal import CarryOver, rehearse
from rsq.envs.gym.sources import adapted
from rsq.envs.gym.stack import Adapter, check_wrappers, layers
from rsq.envs.gym.stepper import Rules, Stepper
from rsq.envs.gym.vectors import SubEnvs
from rsq.envs.random_policy import random_episode
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.envs.witness import Witness
from rsq.errors import InputError
from rsq.system.leniency import drop_error_filters

if TYPE_CHECKING:
    from rsq.envs.gym import Gym

MOST_SUB_ENVS = 256  # in all the copies of a vector environment
SEARCH_STEPS, SEARCH_SECONDS = 2000, 2
LIGHT_SECONDS, LIGHT_BYTES = 0.005, 200_000  # of a core to build a copy, and of its attributes
LOCKSTEP = "its sub-environments cannot be reset apart. A function that builds just one of them is faster."


class Examination(NamedTuple):
    """The most `copies` that can play side by side, the `reason` if that is one, and what the rehearsal found."""

    copies: int
    reason: str
    carry_over: CarryOver
    drawn: set[str]
    """The global generators that its steps draw from."""
    horizon: int | None
    time_limit: int | None
    extremes: Extremes
    light: bool
    """Whether a copy is quickly built, and holds only a little plain data."""


class Supply:
    """It builds batches. Once it is `alone`, they are all one and the same instance."""

    def __init__(self, options: "Gym") -> None:
        self.options = options.model_copy(update={"worst_cost": None})  # a larger cost is first noted, and then refused
        self.source = options.source()
        drop_error_filters()
        self.alone = options.count == 1 or is_object(self.source)
        self.rules = Rules(
            options.cost_key,
            options.constraints,
            options.grid,
            options.ordered,
            options.max_steps,
            options.signed,
            options.reset_options,
        )
        self._only: GymBatch | None = None
        self._spare: list[Any] = []
        self._searched = False
        self._limit: int | None = None
        self._light = False
        self._build_seconds = math.inf
        if is_object(self.source) and options.kwargs:
            raise InputError(f"env.kwargs cannot change {options.id}, which is built already. Pass its class.")

    def examine(self) -> Examination:
        copies, reason, carry_over = self._examine()
        extremes = Extremes(self.options.extremes.largest, self.options.extremes.longest)
        rules = self.rules
        light = self._light and copies == self.options.count
        return Examination(
            copies, reason, carry_over, rules.generators.drawn, rules.horizon, self._limit, extremes, light
        )

    def adopt(self, found: Examination) -> None:
        """Take over what an examination found, perhaps in another process."""
        self.alone = found.copies == 1
        self.rules.horizon = found.horizon
        self.rules.generators.drawn = set() if self.alone else found.drawn

    def _examine(self) -> tuple[int, str, CarryOver]:
        if self.alone:
            is_slow = self.options.count > 1
            return (
                1,
                "an object is played itself. A function that builds one is faster." if is_slow else "",
                CarryOver(),
            )
        self._spare = [first := self._build(0)]
        if isinstance(first, Adapter) and first.alone:
            return 1, LOCKSTEP, CarryOver()
        try:
            second = self._build(1)
        except InputError as error:
            return 1, f"a second cannot be built. {error}", CarryOver()
        if [*layers(first)][-1] is [*layers(second)][-1]:
            return 1, "it returns the same environment each time. One that builds a new one is faster.", CarryOver()
        self._spare = []
        with contextlib.closing(self._batch_of([first, second])) as pair:
            self.rules.generators.watching = True
            carry_over = rehearse(Witness(pair, self.options), pair.inspect)
            self.rules.generators.watching = False
            self._limit = pair.envs[1].clock.limit
            self._light = self._build_seconds < LIGHT_SECONDS and pair.inspect(1).is_plain_within(LIGHT_BYTES)
            if not (self.rules.horizon or self._limit):
                self._find_horizon(pair)
        if carry_over:
            return 1, carry_over.explanation(), carry_over
        return (
            max(2, MOST_SUB_ENVS // len(first.envs)) if isinstance(first, SubEnvs) else self.options.count,
            "",
            carry_over,
        )

    def _find_horizon(self, pair: GymBatch) -> None:
        """Play until an episode ends, or counts as endless. It is then many windows long, so its cost is void."""
        trial = self.options.with_extremes(Extremes())
        for _ in random_episode(Witness(pair, trial), 1, REFERENCE_SEEDS[0]):
            pass
        if not self.window(pair):
            self.options.extremes.note(trial.extremes.largest, trial.extremes.longest)

    def batch(self, rows: Sequence[int]) -> GymBatch:
        """A copy for each of `rows`. Close it with `release`."""
        if not self.alone:
            return self._batch_of(map(self._build, rows))
        if not self._only:
            self._only = self._batch_of([self._spare.pop() if self._spare else self._build(0)])
            self._only.sole = True
        return self._only

    def release(self, batch: GymBatch) -> None:
        if batch is not self._only:
            batch.close()

    def window(self, batch: GymBatch) -> int | None:
        """The length at which rsq has cut episodes of `batch`, if it has."""
        return max((each.clock.window for each in batch.envs if each.clock.window), default=None)

    def search(self, keys: Sequence[str]) -> tuple[set[Any], dict[str, float]]:
        """The keys of `info` and the largest costs, after a spare copy has searched at random for rare `keys`."""
        if not (self.alone or self._searched or self.rules.seen >= set(keys)):
            self._searched = True
            deadline = time.monotonic() + SEARCH_SECONDS
            with contextlib.closing(Witness(self._batch_of([self._build(0)]), self.options)) as spare:
                steps = (
                    step for seed in itertools.count(REFERENCE_SEEDS[0], -1) for step in random_episode(spare, 0, seed)
                )
                for _ in itertools.islice(steps, SEARCH_STEPS):
                    if self.rules.seen >= set(keys) or time.monotonic() > deadline:
                        break
        return set(self.rules.seen), self.options.extremes.largest

    def close(self) -> None:
        try:
            for each in (self._only, *self._spare):
                getattr(each, "close", lambda: None)()
        finally:
            self._only, self._spare = None, []
            self.rules.generators.close()

    def _batch_of(self, envs: Iterable[Any]) -> GymBatch:
        options = self.options
        ours = not is_object(self.source)
        with contextlib.ExitStack() as stack:
            steppers = []
            for env in envs:
                stack.callback(getattr(env, "close", int) if ours else int)
                with self._building():
                    steppers.append(Stepper(env, self.rules, ours))
            batch = GymBatch(
                steppers,
                options.id,
                steppers[0].actions,
                options.action_repeat,
                keys=options.constraints,
                turn=self.rules.generators.apart_from_the_learner,
            )
            batch.scrubbed = options.scrubbed
            stack.pop_all()
        return batch

    def _build(self, row: int) -> Any:
        arguments = self.options.arguments()
        generators = self.rules.generators
        with self._building(row > 1 and self.options.processes == 1), generators.apart_from_the_learner():
            generators.seed(row)  # a constructor may draw from them
            started = time.thread_time()
            env = adapted(self.source if is_object(self.source) else self.source(**arguments), self.options.cost_keys)
            self._build_seconds = min(self._build_seconds, time.thread_time() - started)
            drop_error_filters()
            check_wrappers(env)
        return env

    @contextlib.contextmanager
    def _building(self, is_extra: bool = False) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            remedy = " Others were built, and a fit has up to twice env.count: lower that." if is_extra else ""
            message = f"Building the environment {self.options.id} failed: {cause_of(error)}.{remedy}"
            raise InputError(self.options.scrubbed(message)) from error
