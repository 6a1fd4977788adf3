"""An environment's attributes as checksums, so that two of its states can be compared. Nothing is changed or copied."""

import contextlib
import copyreg
import functools
import operator
import random
import warnings
import zlib
from collections.abc import Iterator, Mapping, MappingView
from dataclasses import dataclass, field
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import EzPickle

from rsq.envs.gym.meters import Meter
from rsq.envs.gym.stack import Adapter, is_a, members

LIBRARY_WRAPPERS = (
    "gymnasium.wrappers",
    "gymnasium.vector",
    "gymnasium.core",
    "stable_baselines3.",
    "torchrl.",
    "rsq.",
)
NO_STATE = {"_cached_spec", "spec", "_np_random_seed", "_abc_impl", "mujoco_renderer"}
ATOMS = {type(None), bool, int, float, complex, str, bytes}
GENERATORS = np.random.Generator, np.random.RandomState, random.Random
MUJOCO_STATE = (
    "time qpos qvel act qacc_warmstart ctrl qfrc_applied xfrc_applied eq_active mocap_pos mocap_quat userdata"
)
MOST_OBJECTS = 200_000  # in one attribute


@dataclass
class State:
    """The `checksums` of attributes, by names such as Plant.day. The sets hold some of those names."""

    checksums: dict[str, int] = field(default_factory=dict)
    random: set[str] = field(default_factory=set)
    """They hold a random generator."""
    opaque: set[str] = field(default_factory=set)
    """They hold something that cannot be read, such as a lock, a socket or a compiled simulator."""
    iterators: set[str] = field(default_factory=set)
    """They hold an iterator whose place cannot be read."""
    bookkeeping: set[str] = field(default_factory=set)
    """They belong to a library's wrapper."""
    hidden: bool = False
    """Whether some parts are out of sight, as in other processes."""
    size: int = 0
    """About the bytes that were read."""

    def is_plain_within(self, size: int) -> bool:
        return self.size <= size and not (self.opaque or self.hidden)

    def differences(self, other: "State") -> set[str]:
        return {name for name, _ in self.checksums.items() ^ other.checksums.items()}

    def carried_into(self, later: "State") -> set[str]:
        """The attributes in which two resets with one seed differ."""
        return (self.differences(later) | later.iterators) - self.bookkeeping - later.bookkeeping

    def signature(self, without: set[str]) -> str:
        """It differs between environments that were built differently."""
        steady = sorted(each for each in self.checksums.items() if each[0] not in without)
        return f"{zlib.crc32(repr(steady).encode()):08x}"


def state_of(env: Any, generators: Mapping[str, Any]) -> State:
    """Of `env` and all that it wraps, and of the global `generators` whose states are given."""
    state, parts = State(), members(env)
    for part in parts:
        kind = type(part)
        owner = kind.__name__ + "'" * sum(name.rstrip("'") == kind.__name__ for name in state.checksums)
        state.checksums[owner] = zlib.crc32(kind.__module__.encode())
        if isinstance(part, Adapter):
            state.hidden |= part.hidden
            continue
        for name, value in _attributes(part).items():
            reader = _Reader(parts)
            path = f"{owner}.{name}"
            state.checksums[path] = reader.checksum(value)
            state.size += reader.size
            if _is_bookkeeping(part, name, value):
                state.bookkeeping.add(path)
                continue
            if reader.found_generator:
                state.random.add(path)
            if reader.found_opaque:
                state.opaque.add(path)
            if reader.found_iterator:
                state.iterators.add(path)
    for name, value in generators.items():
        state.checksums[name] = _Reader(parts).checksum(value)
        state.random.add(name)
    return state


def _attributes(part: Any) -> dict[str, Any]:
    """Its own, and the data of those of its classes that are no library's base class."""
    found: dict[str, Any] = {}
    for kind in reversed(type(part).__mro__):
        if not kind.__module__.startswith(("builtins", "typing", "torch.", *LIBRARY_WRAPPERS)):
            found |= {name: each for name, each in vars(kind).items() if not hasattr(type(each), "__get__")}
    own: Any = object.__getstate__(part)
    for values in own if isinstance(own, tuple) else [own]:  # a pair, if it has slots
        found |= values or {}
    return {
        name: each for name, each in found.items() if not (name[:2] == "__" or name in NO_STATE or type(each) is Meter)
    }


def _is_bookkeeping(part: Any, name: str, value: Any) -> bool:
    """A function that the user gave to a library's wrapper is the user's."""
    if type(value) in (FunctionType, MethodType, functools.partial):
        return False
    if is_a(part, "EnvBase") and not type(part).__module__.startswith("torchrl."):
        return name in _torchrl_names()
    return type(part).__module__.startswith(LIBRARY_WRAPPERS)


@functools.cache
def _torchrl_names() -> set[str]:
    """The attributes that TorchRL keeps on any environment that has been played."""
    from torchrl.envs import EnvBase, PendulumEnv

    env = PendulumEnv()
    env.rollout(2)
    env.step_mdp(env.rand_step(env.reset()))
    return ({*vars(env), *dir(EnvBase)} - {"rng", "_buffers", "_parameters", "_modules"}) | {"_seed"}


class _Reader:
    """Reads one attribute, down to its numbers. The environment's `parts` are read apart."""

    def __init__(self, parts: list[Any]) -> None:
        self.open = {id(each) for each in parts}
        self.left = MOST_OBJECTS
        self.size = 0
        self.found_generator = self.found_opaque = self.found_iterator = False

    def checksum(self, value: Any) -> int:
        if type(value) in ATOMS:
            data = value if type(value) is bytes else repr(value).encode(errors="replace")
            self.size += len(data)
            return zlib.crc32(data)
        if id(value) in self.open:
            return 0
        self.left -= 1
        self.open.add(id(value))
        try:
            if self.left < 0:
                raise OverflowError
            self.found_generator |= isinstance(value, GENERATORS) or type(value).__name__ == "Generator"
            return self._of_object(value)
        except Exception:  # which is how an object says that it cannot be taken apart
            self.found_opaque = True
            self.found_iterator |= hasattr(type(value), "__next__") and not hasattr(type(value), "write")
            return 0
        finally:
            self.open.discard(id(value))

    def _of_object(self, value: Any) -> int:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return self.checksum(value.tobytes())
        if type(value) in (list, tuple) and set(map(type, value)) <= ATOMS:
            return self.checksum(repr(value))
        checksums = [self.checksum(each) for each in _contents(value)]
        return self.checksum(repr(sorted(checksums) if type(value) in (set, frozenset, dict) else checksums))


def _contents(value: Any) -> Any:
    """What an object is made of: for most, what pickling would write of it."""
    if type(value) in (list, tuple, set, frozenset, dict):
        return value.items() if type(value) is dict else value
    if isinstance(value, MappingProxyType | MappingView):
        return value.items() if isinstance(value, Mapping) else value
    if isinstance(value, type | ModuleType):
        return [value.__name__]
    if isinstance(value, FunctionType):
        return [value.__code__, value.__defaults__, vars(value), *_captured(value)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if is_a(value, "Tensor") and hasattr(value, "detach") and hasattr(value, "storage_offset"):
        return [value.numpy(force=True)]
    if is_a(value, "MjData"):  # the rest is derived from these, or is scratch memory and timings
        return [getattr(value, name) for name in MUJOCO_STATE.split()]
    if isinstance(value, gymnasium.Space):
        return [{name: each for name, each in vars(value).items() if not (each is None or _is_unseeded(each))}]
    if isinstance(value, gymnasium.Env | EzPickle):
        return [{name: each for name, each in _attributes(value).items() if not _is_bookkeeping(value, name, each)}]
    with warnings.catch_warnings(action="ignore"):
        reduced = copyreg.dispatch_table.get(type(value), operator.methodcaller("__reduce_ex__", 4))(value)
    if isinstance(reduced, str):  # the name of a global
        return [reduced]
    return [list(each) if isinstance(each, Iterator) else each for each in reduced[1:5]]


def _is_unseeded(generator: Any) -> bool:
    """Whether it has the system's entropy, and so ties no episodes together. A space's is None until its first draw."""
    if not isinstance(generator, np.random.Generator):
        return False
    entropy = getattr(generator.bit_generator.seed_seq, "entropy", 0)
    return isinstance(entropy, int) and entropy >= 2**64


def _captured(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is not bound yet
            yield cell.cell_contents
