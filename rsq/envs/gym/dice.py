"""Every random generator that an environment can draw from, made to follow the episode's seed."""

import contextlib
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from rsq.envs.gym.reach import layers, reachable

TORCH = "torch"
WATCHED_STEPS = 1000  # reading every state takes ten times as long as a simple step


class Die(NamedTuple):
    """A generator of any library. `seed` takes 256 bits, and `mark` gives its state in a form that can be compared."""

    generator: Any
    get: Callable[[], Any]
    set: Callable[[Any], object]
    seed: Callable[[int], object]
    mark: Callable[[], Any]

    def is_untouched(self) -> bool:
        """Whether it is known to be as it was made."""
        bits = self.generator
        return isinstance(bits, np.random.PCG64) and np.random.PCG64(bits.seed_seq).state == bits.state  # type: ignore[arg-type]


def die_of(thing: Any) -> Die | None:
    torch = sys.modules.get("torch")
    if isinstance(thing, np.random.Generator | np.random.BitGenerator):
        return _numpy(thing.bit_generator if isinstance(thing, np.random.Generator) else thing)
    if isinstance(thing, np.random.RandomState):
        return _legacy(thing)
    if isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
        return Die(thing, thing.getstate, thing.setstate, thing.seed, lambda: hash(thing.getstate()))
    if torch and isinstance(thing, torch.Generator):
        get = thing.get_state
        return Die(thing, get, thing.set_state, lambda n: thing.manual_seed(n % 2**63), lambda: get().numpy().tobytes())
    return None


def _numpy(bits: Any) -> Die:
    def put(state: Any) -> None:
        bits.state = state

    def seed(number: int) -> None:
        if isinstance(bits, np.random.PCG64):  # the usual one, in a tenth of the time
            words = {"state": number >> 128, "inc": number % 2**128 | 1}
            put({"bit_generator": "PCG64", "state": words, "has_uint32": 0, "uinteger": 0})
        else:
            put(type(bits)(number).state)

    return Die(bits, lambda: bits.state, put, seed, lambda: _frozen(bits.state))


def _legacy(state: Any) -> Die:
    def get() -> Any:
        return state.get_state(legacy=False)

    def seed(number: int) -> None:
        if isinstance(state._bit_generator, np.random.MT19937):
            state.seed(number % 2**32)
        else:
            state.set_state(np.random.RandomState(type(state._bit_generator)(number)).get_state(legacy=False))

    return Die(state, get, state.set_state, seed, lambda: _frozen(get()))


def _frozen(state: Any) -> Any:
    if isinstance(state, dict):
        return tuple(map(_frozen, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def dice_of(env: Any = None) -> dict[str, Die]:
    """The global generators and those that `env` reaches, by their paths."""
    torch = sys.modules.get("torch")
    things = {"numpy.random": np.random.mtrand._rand, "random": random._inst, TORCH: torch and torch.default_generator}
    for layer in layers(env):
        if isinstance(layer, gymnasium.Env) and not isinstance(layer, gymnasium.Wrapper):
            _ = layer.np_random  # Gymnasium makes each of its generators at first use
    for path, thing, _ in reachable(env):
        if isinstance(thing, gymnasium.Space):
            _ = thing.np_random
        things[path] = thing
    found: dict[int, tuple[str, Die]] = {}
    for path, thing in things.items():
        if die := die_of(thing):
            found.setdefault(id(die.generator), (path, die))
    return dict(found.values())


def roll(dice: dict[str, Die], seed: object) -> None:
    """Give each its own stream of `seed`."""
    for path, die in dice.items():
        die.seed(int.from_bytes(hashlib.blake2b(f"{seed} {path}".encode(), digest_size=32).digest()))


@dataclass
class Habits:
    """What the copies in one process were seen to do with their generators, each of which is named by its path."""

    drawn: set[str] = field(default_factory=set)
    stepped: set[str] = field(default_factory=set)
    """Drawn from within a step."""
    pinned: set[str] = field(default_factory=set)
    """Left by a reset in one state, whatever the seed."""
    carried: set[str] = field(default_factory=set)
    """Drawn from by other copies too, so that each carries its own state from step to step."""
    starts: dict[tuple[str, Any], int] = field(default_factory=dict)
    found_in: dict[int, tuple[Die, Any]] = field(default_factory=dict)
    torch_state: Any = None

    def borrow(self, dice: dict[str, Die]) -> dict[str, Die]:
        """Note the states to `give_back`."""
        for path, die in dice.items():
            if path != TORCH and id(die.generator) not in self.found_in:
                self.found_in[id(die.generator)] = die, die.get()
        return dice

    @contextlib.contextmanager
    def apart_from_the_learner(self) -> Iterator[None]:
        """Within it, torch's global generator is the environment's."""
        if not (torch := sys.modules.get("torch")):
            yield
            return
        generator = torch.default_generator
        learners = generator.get_state()
        if self.torch_state is not None:
            generator.set_state(self.torch_state)
        try:
            yield
        finally:
            self.torch_state = generator.get_state()
            generator.set_state(learners)

    def give_back(self) -> None:
        for die, state in self.found_in.values():
            die.set(state)


class Dice:
    """One copy's generators. Its resets and steps go through this. The first `watched` episodes add to `habits`."""

    def __init__(self, env: Any, habits: Habits, watched: int) -> None:
        self.env, self.habits, self.watched = env, habits, watched
        self.found, self.episodes, self.steps = habits.borrow(dice_of(env)), 0, 0
        self._carried: list[list[Any]] = []

    def reset(self, seed: int) -> Any:
        self.episodes += 1
        self._carried = [[self.found[path], None] for path in self.habits.carried & self.found.keys()]
        return self._turn(self._reset, seed)

    def step(self, action: Any) -> Any:
        self.steps += 1
        watching = self.episodes <= self.watched and self.steps <= WATCHED_STEPS
        return self._turn(self._watched_step if watching else self.env.step, action)

    def _turn(self, call: Callable[[Any], Any], argument: Any) -> Any:
        for die, state in self._carried:
            if state is not None:
                die.set(state)
        result = call(argument)
        for each in self._carried:
            each[1] = each[0].get()
        return result

    def _reset(self, seed: int, again: bool = False) -> Any:
        roll(self.found, seed)
        if self.episodes > max(1, self.watched):
            return self.env.reset(seed=seed)
        before, known = self._marks() if self.watched else {}, self.found
        result = self.env.reset(seed=seed)
        self.found = dice_of(self.env)
        new = {path for path, die in self.found.items() if path not in known or die[0] is not known[path][0]}
        if not again and any(path not in known or not path.endswith("._np_random") for path in new):
            return self._reset(seed, again=True)  # it has made one that it may keep, and so must be seeded too
        for path, mark in self._marks().items() if self.watched else ():
            if not self.found[path].is_untouched() if path in new else mark != before[path]:
                self.habits.drawn.add(path)
            if self.habits.starts.setdefault((path, mark), seed) != seed:
                self.habits.pinned.add(path)
        return result

    def _watched_step(self, action: Any) -> Any:
        before, result = self._marks(), self.env.step(action)
        moved = {path for path, mark in self._marks().items() if mark != before[path]}
        self.habits.drawn |= moved
        self.habits.stepped |= moved
        return result

    def _marks(self) -> dict[str, Any]:
        return {path: die.mark() for path, die in self.found.items()}
