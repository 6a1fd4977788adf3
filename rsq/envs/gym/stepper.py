"""One copy of a user's environment, stepped with its costs, its mask and a time limit."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsq.envs.actions import FEW, Actions
from rsq.envs.counts import counts
from rsq.envs.gym.attributes import State, state_of
from rsq.envs.gym.costs import look_up, paths_in
from rsq.envs.gym.dialects import Dialect
from rsq.envs.gym.generators import GlobalGenerators
from rsq.envs.gym.meters import Meters
from rsq.envs.gym.stack import bounded_actions, declared_limit, mask_method, timers
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.errors import InputError

WINDOW, LONGEST = 1000, 10_000  # steps, where nothing sets a limit: of an endless task, and of one that ends by itself
SCALARS = float, int, np.floating, np.integer
ROUNDING = 1e-6  # a cost this little below zero is zero. Float32 rounds a difference of ones by a tenth of it


@dataclass(eq=False)
class Rules:
    """What the copies in one process share. `keys` are those of several costs."""

    cost_key: str
    keys: Sequence[str]
    grid: int | None
    ordered: bool
    max_steps: int | None
    signed: bool
    reset_options: dict[str, Any]
    generators: GlobalGenerators = field(default_factory=GlobalGenerators)
    seen: set[Any] = field(default_factory=set)
    """The keys of `info` so far."""
    horizon: int | None = None
    """The limit where nothing sets one. The first whole episode decides it: LONGEST if it ends, and else WINDOW."""
    spaces: tuple[Any, Any] | None = None
    """Of observations and actions, as they are after a first reset."""
    actions: Actions | None = None


class Clock:
    """When rsq ends an episode. `window` is the length at which it last did."""

    def __init__(self, env: Any, rules: Rules) -> None:
        self.timers = timers(env)
        self.rules = rules
        self.max_steps = rules.max_steps
        self._limits = [timer.get() for timer in self.timers]
        self.own = min(self._limits, default=None) or declared_limit(env)
        backstop = max(self.own, LONGEST) if self.own and self.timers else self.own
        self.limit = self.max_steps or backstop
        self.window: int | None = None
        if self.max_steps:
            for timer in self.timers:
                timer.set(self.max_steps)

    def cuts(self, steps: int, terminated: bool, truncated: bool) -> bool:
        """Call it after each step."""
        if steps == 1 and self.max_steps:
            for timer in self.timers:  # one below a wrapper that skips frames counts faster
                if (pace := getattr(timer.owner, "_elapsed_steps", None) or 1) > 1:
                    timer.set(self.max_steps * pace)
        if terminated or truncated:
            self.rules.horizon = self.rules.horizon or LONGEST
            if not terminated and self.timers and steps == self.max_steps != self.own:
                self.window = steps
            return False
        if steps < (self.limit or self.rules.horizon or LONGEST):
            return False
        self.rules.horizon = self.rules.horizon or WINDOW
        self.window = steps
        return True

    def restore(self) -> None:
        for timer, limit in zip(self.timers, self._limits, strict=True) if self.max_steps else ():
            timer.set(limit)


class Stepper:
    """Its actions can be held, and its episodes always end. `mask` [actions] is what it allows now, if it says.

    Closing it closes `env` if that is `ours`, and else leaves it as it was.
    """

    may_mask = True

    def __init__(self, env: Any, rules: Rules, ours: bool) -> None:
        self.env = Dialect(env, rules.cost_key)
        self.rules = rules
        self.ours = ours
        self.counted = counts()
        self.generators = rules.generators
        self._ask_for_mask = mask_method(env)
        if not rules.spaces:
            with self.generators.apart_from_the_learner():
                _, info = self._reset(REFERENCE_SEEDS[-1] - 1)
                rules.ordered &= self._given_mask(info) is None  # only a list can obey a mask
            rules.spaces = self.env.observation_space, bounded_actions(self.env)
        self.observation_space: Any = rules.spaces[0]
        self.action_space: Any = rules.spaces[1]
        self.actions = rules.actions = rules.actions or Actions.of(self.action_space, rules.grid, rules.ordered)
        self._is_real_valued = len(self.actions) == 1 and self.actions.dimensions and not self.actions.rounds
        self.clock = Clock(env, rules)
        self._keys = rules.keys or [rules.cost_key]
        self._meters = Meters(self._keys, rules.cost_key, rules.signed)
        self._streams: dict[str, Any] = {}
        """This copy's own states of the global generators."""
        self.mask: Any = None
        self.steps, self._steps_give_masks = 0, False

    def reset(self, *, seed: int) -> tuple[Any, Any]:
        observation, info = self._reset(seed)
        self._streams = self.generators.states(self.generators.drawn)
        self._meters.fit(self.env.env)
        self.steps = 0
        self.mask = self._mask_of(info, over=False)
        self._steps_give_masks = False
        return observation, info

    def hold(self, action: Any, steps: int) -> tuple[Any, ...]:
        """An action is not held past a change of the mask."""
        rewards = 0.0
        costs = [0.0] * len(self._keys)
        found = [0] * len(self.counted)
        start, mask = self.steps, self.mask
        for _ in range(steps):
            observation, reward, terminated, truncated, info = self._step(action)
            self.steps += 1
            rewards += _number("reward", reward)
            if not info.keys() <= self.rules.seen:
                self.rules.seen.update(info, paths_in(info))
            for index, key in enumerate(self._keys):
                if (cost := look_up(info, key)) is not None or key in info:
                    costs[index] += self._cost(key, cost, info)
            for index, count in enumerate(self.counted.values()):
                found[index] += bool(info.get(count.key, False))
            terminated = bool(terminated)
            truncated = self.clock.cuts(self.steps, terminated, truncated) or bool(truncated)
            # A mask that only the reset gives holds for the episode.
            if (given := self._mask_of(info, terminated or truncated)) is not None or self._steps_give_masks:
                self.mask, self._steps_give_masks = given, True
            if terminated or truncated or (steps > 1 and self.mask is not mask and not np.array_equal(self.mask, mask)):
                break
        several = costs if self.rules.keys else ()
        return observation, rewards, sum(costs), *found, *several, self.steps - start, terminated, truncated

    def inspect(self) -> State:
        return state_of(self.env.env, self.generators.states(self.generators.each))

    def _reset(self, seed: int) -> tuple[Any, Any]:
        self.generators.seed(seed)
        options = self.rules.reset_options
        return self.env.reset(seed=seed, options=copy.deepcopy(options) if options else None)

    def _cost(self, key: str, given: Any, info: Any) -> float:
        self.rules.seen.add(key)
        name = f"cost {key!r}" if self.rules.keys else "cost"
        try:
            cost = _number(name, given)
        except InputError as error:
            raise InputError(f"{error}. Its info has {', '.join(map(repr, paths_in(info)))}") from None
        if cost < -ROUNDING and not self.rules.signed:
            raise InputError(
                f"the {name} is {cost}, and must not be below 0. If it is a constraint g(x) ≤ 0, set env.signed=true"
            )
        return max(0.0, cost)

    def _step(self, action: Any) -> Any:
        generators = self.generators
        if not (generators.watching or self._streams):
            return self.env.step(action)
        generators.restore(self._streams)
        before = generators.states(generators.each) if generators.watching else {}
        result = self.env.step(action)
        generators.note_draws(before)
        self._streams = generators.states(generators.drawn)
        return result

    def _given_mask(self, info: Any) -> Any:
        given = info.get("action_mask")
        return self._ask_for_mask() if given is None else given

    def _mask_of(self, info: Any, over: bool) -> Any:
        if self._is_real_valued or (given := self._given_mask(info)) is None:
            return None
        if len(self.actions) == 1 and self.actions.dimensions:
            raise InputError(
                "it gives an action mask, but has too many actions to list, and an actor obeys no mask. "
                f"Up to {FEW} are listed if the reset gives a mask too, or with env.ordered=false"
            )
        if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
            mask = _allowed(self.actions, given.dtype, given.tobytes())
        else:
            mask = self.actions.allowed(given)
        if np.count_nonzero(mask):
            return mask
        if not over:
            raise InputError("the action mask allows nothing. End the episode there, or allow an action that waits")
        return ~mask

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self._meters.close()
        if self.ours:
            self.env.close()
        else:
            self.clock.restore()


@functools.lru_cache(1024)  # reading a mask takes longer than a simple step, and most masks come again
def _allowed(actions: Actions, dtype: np.dtype[Any], flags: bytes) -> Any:
    return actions.allowed(np.frombuffer(flags, dtype))


def _number(name: str, value: Any) -> float:
    try:
        number = float(value if isinstance(value, SCALARS) else np.asarray(value).item())
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be one number, not {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"the {name} is {'NaN' if math.isnan(number) else number}")
    return number
