"""An environment's observations as flat vectors and its actions, in a form that needs no environment."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import NDArray

from rsq.envs.actions import Actions
from rsq.errors import InputError

LEAST_SIDE = 8  # pixels, of an image


class Leaf(NamedTuple):
    """One array of an observation, at `path` within its Dicts and Tuples.

    If it is discrete, `categories` gives each entry's first value and number of values.
    """

    path: tuple[str | int, ...]
    shape: tuple[int, ...]
    dtype: str
    categories: tuple[tuple[int, int], ...] = ()

    @property
    def name(self) -> str:
        return ".".join(map(str, ("observation", *self.path)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def image(self) -> tuple[int, int, int, int] | None:
        """If it is an image: its leading channels, rows, columns and trailing channels.

        The rows and columns are the two neighbouring dimensions that hold most.
        """
        if self.dtype != "uint8" or not 2 <= len(self.shape) <= 4:
            return None
        first = max(range(len(self.shape) - 1), key=lambda index: min(self.shape[index : index + 2]))
        rows, columns, *trailing = self.shape[first:]
        if min(rows, columns) < LEAST_SIDE:
            return None
        return math.prod(self.shape[:first]), rows, columns, math.prod(trailing)


@dataclass(frozen=True, eq=False)
class Spaces:
    """The `leaves` of an observation, and the `actions`.

    The values in `unused` are always zero here, though not in the environment that this one models.
    """

    leaves: tuple[Leaf, ...]
    actions: Actions
    unused: tuple[int, ...] = ()

    @classmethod
    def of(cls, observation_space: Space[Any], actions: Actions) -> Self:
        return cls(tuple(_leaves(observation_space, ())), actions)

    @property
    def observation_size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def pixels(self) -> int:
        """The values in an observation's images."""
        return sum(leaf.size for leaf in self.leaves if leaf.image)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The float type that holds every value exactly."""
        return np.result_type(np.float32, *(leaf.dtype for leaf in self.leaves if not leaf.categories))

    def flatten(self, observation: Any, finite: bool = True) -> NDArray[np.float64]:
        """One observation as a vector [values]. Raises InputError if it does not fit its space, or is not `finite`."""
        return self.write(observation, np.empty(self.observation_size), finite)

    def write(self, observation: Any, flat: NDArray[Any], finite: bool = True) -> NDArray[Any]:
        """As `flatten`, into `flat`."""
        for leaf, place in self._places:
            _write(leaf, observation, flat[place], finite)
        return flat

    def unflatten(self, flat: NDArray[Any]) -> Any:
        """The observation as the environment gave it."""
        arrays = {}
        for leaf, place in self._places:
            is_int = leaf.categories and not leaf.shape
            arrays[leaf.path] = int(flat[place][0]) if is_int else flat[place].astype(leaf.dtype).reshape(leaf.shape)
        return _nested(arrays)

    def names(self, places: Iterable[int]) -> list[str]:
        """Of the values at these `places` in a flat observation, such as observation[2] or observation.grams."""
        return [
            f"{leaf.name}{[int(each) for each in np.unravel_index(index - place.start, leaf.shape)] or ''}"
            for index in places
            for leaf, place in self._places
            if place.start <= index < place.stop
        ]

    @cached_property
    def _places(self) -> list[tuple[Leaf, slice]]:
        ends = itertools.accumulate(leaf.size for leaf in self.leaves)
        return [(leaf, slice(end - leaf.size, end)) for leaf, end in zip(self.leaves, ends, strict=True)]

    def to_data(self) -> dict[str, Any]:
        return {"leaves": tuple(map(tuple, self.leaves)), "actions": self.actions.to_data()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        return cls(tuple(Leaf(*leaf) for leaf in data["leaves"]), Actions.from_data(data["actions"]))

    def matches(self, other: Self) -> bool:
        """Whether a policy for one fits the other. Float widths may differ."""
        own, others = ([leaf._replace(dtype="") for leaf in each.leaves] for each in (self, other))
        return own == others and self.actions.matches(other.actions)

    def __str__(self) -> str:
        leaves = ", ".join(f"{leaf.name} {list(leaf.shape)}" for leaf in self.leaves)
        return f"{leaves} and {self.actions}"


def _nested(arrays: dict[tuple[str | int, ...], Any]) -> Any:
    """Dicts and tuples of `arrays`, which go by their paths."""
    if () in arrays:
        return arrays[()]
    keys = dict.fromkeys(path[0] for path in arrays)
    parts = {key: _nested({path[1:]: each for path, each in arrays.items() if path[0] == key}) for key in keys}
    return tuple(parts.values()) if list(parts) == [*range(len(parts))] else parts


def _write(leaf: Leaf, observation: Any, flat: NDArray[Any], must_be_finite: bool) -> None:
    try:
        for key in leaf.path:
            observation = observation[key]
        values = np.asarray(observation)
        values = values if values.dtype.kind in "fiub" else values.astype(np.float64)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{leaf.name} is missing or is not numeric ({type(error).__name__}: {error})") from None
    if values.shape != leaf.shape:
        raise InputError(f"{leaf.name} has shape {values.shape}, but its space has shape {leaf.shape}")
    flat[:] = values.ravel()
    if must_be_finite and values.dtype.kind == "f" and np.count_nonzero(finite := np.isfinite(flat)) < len(flat):
        raise InputError(_not_finite(leaf, flat, np.flatnonzero(~finite)))
    for value, (first, count) in zip(flat.tolist(), leaf.categories, strict=True) if leaf.categories else ():
        if not first <= value < first + count or value % 1:
            raise InputError(f"{leaf.name} holds {value:g}, but its space runs from {first} to {first + count - 1}")


def _not_finite(leaf: Leaf, flat: NDArray[Any], places: NDArray[Any]) -> str:
    index = [int(each) for each in np.unravel_index(places[0], leaf.shape)]
    value = flat[places[0]]
    where = f" at index {', '.join(map(str, index))} ({leaf.name}{index})" if index else ""
    others = f", and {len(places) - 1} more of its values are not finite" if len(places) > 1 else ""
    return f"{leaf.name} holds {'NaN' if np.isnan(value) else value}{where}{others}"


def _leaves(space: Space[Any], path: tuple[str | int, ...]) -> Iterator[Leaf]:
    match space:
        case spaces.Dict():
            for key, part in space.items():
                yield from _leaves(part, (*path, key))
        case spaces.Tuple():
            for index, part in enumerate(space):
                yield from _leaves(part, (*path, index))
        case spaces.Discrete():
            yield Leaf(path, (), "int64", ((int(space.start), int(space.n)),))
        case spaces.MultiDiscrete():
            categories = zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True)
            yield Leaf(path, space.shape, "int64", tuple(categories))
        case spaces.Box() | spaces.MultiBinary():
            yield Leaf(path, space.shape, np.dtype(space.dtype).name)
        case _:
            raise InputError(
                f"The observation space {space} is not supported. Use Box, Discrete, MultiDiscrete or MultiBinary, "
                "alone or within Dict and Tuple; gymnasium.wrappers.TransformObservation converts others."
            )
