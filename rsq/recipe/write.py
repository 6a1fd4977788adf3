"""From a recipe to YAML text, or to dotted keys."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import PydanticSerializationError, to_jsonable_python

from rsq.errors import InputError
from rsq.recipe.entry import scalar
from rsq.recipe.model import Recipe

WORD = re.compile(r"[^\W\d][\w./-]*(:[\w./-]+)?")
OLD_BOOLEANS = ("y", "n", "yes", "no", "on", "off")  # quoted for the sake of YAML 1.1 readers, such as PyYAML


def dump_recipe(recipe: Recipe) -> str:
    """Every option of `recipe`, as YAML that loads back to an equal recipe."""
    return "".join(_lines(recipe.model_dump()))


def flatten(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Nested mappings as one, with dotted keys. An empty mapping stays as a value."""
    flat = {}
    for key, value in mapping.items():
        if isinstance(value, Mapping) and value:
            flat.update({f"{key}.{inner}": each for inner, each in flatten(value).items()})
        else:
            flat[key] = value
    return flat


def _lines(mapping: dict[Any, Any], indent: str = "") -> Iterator[str]:
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            yield f"{indent}{_inline(key)}:\n"
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{_inline(key)}: {_inline(value)}\n"


def _inline(value: Any) -> str:
    """Written here, not by a YAML library, so that text is quoted by the same rule that reads it."""
    match value:
        case None:
            return "null"
        case bool() | int():
            return str(value).lower()
        case float() if math.isfinite(value):
            return re.sub(r"^(-?\d)e", r"\1.0e", str(value))  # YAML 1.1 reads 1e-05 as text
        case float():
            return re.sub("inf|nan", r".\g<0>", str(value))
        case str() if WORD.fullmatch(value) and scalar(value) == value and value.lower() not in OLD_BOOLEANS:
            return value
        case str():
            return '"' + "".join(map(_escape, value)) + '"'
        case list() | tuple():
            return f"[{', '.join(map(_inline, value))}]"
        case dict():
            return "{" + ", ".join(f"{_inline(key)}: {_inline(each)}" for key, each in value.items()) + "}"
    try:
        return _inline(to_jsonable_python(value))
    except PydanticSerializationError:
        raise InputError(f"A recipe holds only plain data, so it cannot save {value!r}.") from None


def _escape(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    return character if character.isprintable() else f"\\U{ord(character):08x}"
