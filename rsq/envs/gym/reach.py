"""What an environment is made of: its stack of wrappers, and the objects that its attributes and its code can reach."""

import contextlib
import functools
import sys
from collections import deque
from collections.abc import Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium

LIBRARIES = sys.stdlib_module_names | {
    *("gym", "gymnasium", "matplotlib", "mujoco", "numpy", "pandas", "rsq", "scipy", "stable_baselines3"),
    *("tensordict", "torch", "torchrl"),
}
ATOMS, CONTAINERS = (str, bytes, int, float, type(None), ModuleType), (dict, list, tuple, deque)
MOST_OBJECTS, LARGEST_TABLE = 20_000, 32


def is_a(thing: Any, word: str) -> bool:
    """Whether the name of one of its classes holds `word`, which tells another library's without importing it."""
    return any(word in each.__name__ for each in type(thing).__mro__)


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, from the outside in."""
    yield env
    own = getattr(env, "__dict__", {})
    if is_a(env, "Wrapper"):
        within = [own[name] for name in ("env", "venv") if name in own]
    else:
        within = own.get("envs", []) if is_a(env, "Vec") or is_a(env, "Adapter") else []
    for each in within:
        yield from layers(each)


class Reached(NamedTuple):
    """`thing` is `own` if attributes alone lead to it, and no class or function."""

    path: str
    thing: Any
    own: bool


def reachable(root: Any, other_envs: bool = False) -> Iterator[Reached]:
    """Each object once, nearest first. Libraries' code and large tables of data are not searched."""
    owned, named, seen = deque([Reached("env", root, True)]), deque[Reached](), {id(root): root}
    while (owned or named) and len(seen) < MOST_OBJECTS:
        found = (owned or named).popleft()
        yield found
        own = found.own and not isinstance(found.thing, type | FunctionType)
        for name, part in _parts(found.thing):
            if isinstance(part, ATOMS) or id(part) in seen:
                continue
            if own or other_envs or not isinstance(part, gymnasium.Env):
                seen[id(part)] = part
                mine = own and name != "__func__" and not isinstance(part, type)
                (owned if mine else named).append(Reached(f"{found.path}.{name}", part, mine))


def is_library(code: Any) -> bool:
    """Of a class, a function or a module."""
    module = code.__name__ if isinstance(code, ModuleType) else code.__module__
    return str(module).partition(".")[0] in LIBRARIES


def _parts(thing: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(thing, CONTAINERS):
        items = thing.items() if isinstance(thing, dict) else enumerate(thing)
        values = thing.values() if isinstance(thing, dict) else thing
        if len(thing) <= LARGEST_TABLE or not isinstance(next(iter(values)), ATOMS + CONTAINERS):
            yield from items
    elif isinstance(thing, FunctionType):
        yield from () if is_library(thing) else _named_by(thing)
    elif isinstance(thing, type):
        for each in thing.__mro__:
            yield from () if is_library(each) else vars(each).items()
    elif isinstance(thing, MethodType | BuiltinMethodType | functools.partial | property | staticmethod | classmethod):
        names = "__self__", "__func__", "func", "args", "keywords", "fget"
        yield from ((name, getattr(thing, name, None)) for name in names)
    elif isinstance(thing, SimpleNamespace) or type(thing).__module__.partition(".")[0] not in sys.stdlib_module_names:
        with contextlib.suppress(TypeError):  # it has no __dict__
            yield from list(vars(thing).items())
        yield "__class__", type(thing)


def _named_by(function: FunctionType) -> Iterator[tuple[Any, Any]]:
    """Its defaults, its closure, and the globals that it names, in its own module or in another of the user's."""
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not bound yet
            yield name, cell.cell_contents
    names, namespaces = list(_names(function.__code__)), [function.__globals__]
    for namespace in namespaces:
        for name in filter(namespace.__contains__, names):
            yield name, (value := namespace[name])
            is_theirs = isinstance(value, ModuleType) and not is_library(value)
            if is_theirs and all(vars(value) is not each for each in namespaces):
                namespaces.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        yield from _names(each) if isinstance(each, CodeType) else ()
