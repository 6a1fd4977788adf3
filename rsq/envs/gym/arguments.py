"""Python objects among an environment's arguments. A recipe holds plain data in their place."""

import copy
import functools
import math
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rsq.envs import secrecy
from rsq.envs.secrecy import hidden, secrets_in, variable_for
from rsq.errors import InputError

PLACEHOLDER = re.compile(r"<Python \w+>")
LONGEST = 20_000  # characters of an array that a recipe holds
KWARGS = ("env", "kwargs")


class Held(NamedTuple):
    """An object, and the data that stands for it."""

    thing: Any
    plain: Any


Objects = dict[tuple[str, ...], Held]
"""By their keys within `env.kwargs`."""


def is_object(source: Any) -> bool:
    """Whether it is an environment, rather than something that builds one."""
    return hasattr(source, "step") and not isinstance(source, type)


def set_apart(settings: Any, objects: Objects, path: tuple[str, ...] = ()) -> Any:
    """A recipe or its overrides, as plain data within `env.kwargs`. What that leaves out is added to `objects`."""
    within = tuple(map(str.lower, path[:2])) == KWARGS
    is_argument = within and len(path) > 2
    is_secret = is_argument and hidden({"": ""}, path[-1]) == secrecy.PLACEHOLDER
    if isinstance(settings, Mapping) and (not is_argument or (_is_plain_mapping(settings) and not is_secret)):
        keys = {key: [key] if within else str(key).split(".") for key in settings}
        return {key: set_apart(value, objects, (*path, *keys[key])) for key, value in settings.items()}
    if not is_argument or _is_plain(settings):
        return settings
    objects[path[2:]] = Held(settings, hidden(_stand_in(settings), path[-1]))
    return objects[path[2:]].plain


def put_back(kwargs: Mapping[str, Any], objects: Objects) -> dict[str, Any]:
    """The arguments for one copy. An object is not copied, and is left out if its stand-in has been overridden."""
    arguments = copy.deepcopy(dict(kwargs))
    for (*path, key), (thing, plain) in objects.items():
        place = functools.reduce(lambda inner, name: inner.get(name) if type(inner) is dict else None, path, arguments)  # type: ignore[arg-type,return-value]
        if type(place) is dict and key in place and place[key] == plain:
            place[key] = thing
    _ask_for_secrets(arguments)
    if missing := next(_placeholders(arguments), None):
        raise InputError(
            f"env.kwargs.{missing} was a Python object, which a run does not keep. Pass it again from Python: "
            "among the overrides of rsq.fit, or as rsq.evaluate(run, kwargs={...})."
        )
    return arguments


def _ask_for_secrets(arguments: dict[str, Any]) -> None:
    """Fill in each secret that is still a placeholder from its environment variable."""
    for path, value in secrets_in(plain_part(arguments)).items():
        if secrecy.PLACEHOLDER not in str(value):
            continue
        key = ".".join((*KWARGS, *path))
        variable = variable_for(path)
        if variable not in os.environ:
            raise InputError(
                f"{key} holds a secret, which a run does not keep. Give it again: set the environment variable "
                f"{variable}, add {key}=VALUE to `rsq fit` or `rsq eval`, or pass kwargs= to rsq.evaluate."
            )
        place = arguments
        for name in path[:-1]:
            place = place[name]
        place[path[-1]] = os.environ[variable]


def plain_part(arguments: dict[str, Any]) -> dict[str, Any]:
    nested = {key: plain_part(value) for key, value in arguments.items() if _is_plain_mapping(value)}
    return {key: value for key, value in arguments.items() if _is_plain(value)} | nested


def _placeholders(arguments: dict[str, Any]) -> Iterator[str]:
    for key, value in arguments.items():
        if isinstance(value, str) and PLACEHOLDER.fullmatch(value):
            yield key
        elif type(value) is dict:
            yield from (f"{key}.{inner}" for inner in _placeholders(value))


def _is_plain_mapping(value: Any) -> bool:
    return type(value) is dict and all(type(key) is str for key in value)


def _is_plain(value: Any) -> bool:
    if type(value) is list or _is_plain_mapping(value):
        return all(map(_is_plain, value if type(value) is list else value.values()))
    return math.isfinite(value) if type(value) is float else type(value) in (str, int, bool, type(None))


def _stand_in(thing: Any) -> Any:
    plain = _as_data(thing)
    return plain if _is_plain(plain) and len(repr(plain)) <= LONGEST else f"<Python {type(thing).__name__}>"


def _as_data(thing: Any) -> Any:
    """A list for a tuple or a small array, and text for a path, from which the environment can be built again."""
    if isinstance(thing, os.PathLike):
        return os.fspath(thing)
    if type(thing).__module__ in ("numpy", "torch") and hasattr(thing, "tolist"):
        return thing.tolist() if math.prod(thing.shape) <= LONGEST else thing
    if type(thing) in (list, tuple, range):
        return [_as_data(each) for each in thing]
    return {key: _as_data(each) for key, each in thing.items()} if type(thing) is dict else thing
