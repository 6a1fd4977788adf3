"""What an environment is made of: its stack of wrappers, and the objects that its attributes and its code can reach."""

import contextlib
import functools
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium

FRAMEWORKS = sys.stdlib_module_names | {"gymnasium", "rsq", "stable_baselines3", "torch", "torchrl"}
KEEPERS = {"gymnasium", "scipy"}  # libraries whose objects may hold a generator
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
    """Each object once, nearest first. It searches no large table, and no library but that of the environment."""
    makers = (
        [root] if isinstance(root, type | FunctionType) else [c for each in layers(root) for c in type(each).__mro__]
    )
    homes = set(map(_package, makers)) - FRAMEWORKS
    owned, named, seen = deque([Reached("env", root, True)]), deque[Reached](), {id(root): root}

    def is_theirs(code: Any) -> bool:
        return _package(code) in homes or not is_library(code)

    while (owned or named) and len(seen) < MOST_OBJECTS:
        found = (owned or named).popleft()
        yield found
        own = found.own and not isinstance(found.thing, type | FunctionType | weakref.ref)
        for name, part in _safely(_parts(found.thing, found.own, is_theirs)):
            if id(part) not in seen and (own or other_envs or not isinstance(part, gymnasium.Env)):
                seen[id(part)] = part
                mine = own and name != "__func__" and not isinstance(part, type)
                (owned if mine else named).append(Reached(f"{found.path}.{name}", part, mine))


def is_library(code: Any) -> bool:
    """Whether a class, a function or a module is from an installed package, rather than the user's own."""
    package = _package(code)
    file = getattr(sys.modules.get(package), "__dict__", {}).get("__file__") or ""
    return package in FRAMEWORKS or "site-packages" in file or "dist-packages" in file


def _package(code: Any) -> str:
    return str(getattr(code, "__name__" if isinstance(code, ModuleType) else "__module__", "")).partition(".")[0]


def _safely(parts: Iterator[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Those that are no atoms. A proxy or a compiled class may answer any question with an error."""
    found = []
    with contextlib.suppress(Exception):
        for name, part in parts:
            try:
                found += [] if isinstance(part, ATOMS) else [(name, part)]
            except Exception:
                continue
    return found


def _parts(thing: Any, own: bool, is_theirs: Callable[[Any], bool]) -> Iterator[tuple[Any, Any]]:
    if isinstance(thing, CONTAINERS):
        values = thing.values() if isinstance(thing, dict) else thing
        if len(thing) <= LARGEST_TABLE or not isinstance(next(iter(values)), ATOMS + CONTAINERS):
            yield from thing.items() if isinstance(thing, dict) else enumerate(thing)
    elif isinstance(thing, weakref.ref):
        yield "referent", thing()
    elif isinstance(thing, FunctionType):
        yield from _named_by(thing, is_theirs) if is_theirs(thing) else ()
    elif isinstance(thing, type):
        for each in filter(is_theirs, thing.__mro__):
            yield from vars(each).items()
    elif isinstance(thing, MethodType | BuiltinMethodType | functools.partial | property | staticmethod | classmethod):
        names = "__self__", "__func__", "func", "args", "keywords", "fget"
        yield from ((name, getattr(thing, name, None)) for name in names)
    else:
        package = _package(kind := type(thing))
        is_data = kind is SimpleNamespace or package in KEEPERS or (own and package not in sys.stdlib_module_names)
        if is_data or is_theirs(kind):
            yield from getattr(thing, "__dict__", {}).items()
            yield "__class__", kind


def _named_by(function: FunctionType, is_theirs: Callable[[Any], bool]) -> Iterator[tuple[Any, Any]]:
    """Its defaults, its closure, and the globals that it names, in its own module or in another of the user's."""
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not bound yet
            yield name, cell.cell_contents
    names, namespaces = list(_names(function.__code__)), [function.__globals__]
    for namespace in namespaces:
        for name in filter(namespace.__contains__, names):
            yield name, (value := namespace[name])
            if type(value) is ModuleType and is_theirs(value) and all(vars(value) is not each for each in namespaces):
                namespaces.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        yield from _names(each) if isinstance(each, CodeType) else ()
