"""Where a step's `info` holds a cost: under a key, or along a dotted path through nested dicts and vectors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

MOST_ENTRIES, MOST_DEPTH = 16, 3  # of a vector and of nested dicts, in the keys that a message lists


def look_up(info: Mapping[str, Any], key: str) -> Any:
    """The entry `key`, or else the one at that path, such as limits.0 or safety.over; or None."""
    if key in info or "." not in key:
        return info.get(key)
    found: Any = info
    for word in key.split("."):
        if isinstance(found, Mapping):
            found = next((found[each] for each in found if str(each) == word), None)
        elif word.isdecimal() and _is_a_vector(found) and int(word) < len(found):
            found = found[int(word)]
        else:
            return None
    return found


def paths_in(info: Mapping[Any, Any], depth: int = MOST_DEPTH) -> Iterator[str]:
    """The keys of `info`, and the paths within them."""
    for key, value in info.items():
        yield str(key)
        inner = dict(enumerate(value)) if _is_a_vector(value) and 1 < len(value) <= MOST_ENTRIES else value
        if depth > 1 and isinstance(inner, Mapping):
            yield from (f"{key}.{path}" for path in paths_in(inner, depth - 1))


def _is_a_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "shape") and np.ndim(value) > 0)
