"""An action space as a list of discrete actions and some continuous values, in a form that needs no environment."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import Space, spaces
from numpy.typing import NDArray

from rsq.errors import InputError

MAX_DISCRETE, MAX_DIMENSIONS = 1024, 1024
ROUNDING = 1e-5  # of a dimension's range, by which a command may lie outside it
FEW = 32  # combinations. A Box of whole numbers that has more gets an actor, whose commands are rounded
ORDERED = 10  # values. So does one with an entry of so many, if its order counts


class Part(NamedTuple):
    """One array of an action. It is `free` if an actor gives it, and else it is listed."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    free: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Actions:
    """An action is a discrete one, which is a row of `table` [actions, entries], and `continuous` values from -1 to 1.

    The row fills the listed `parts`. The continuous values fill the free ones, within `limits` [2, dimensions].
    `nesting` is the action's dicts and tuples, with the index of a part in place of each array.
    """

    parts: tuple[Part, ...]
    table: NDArray[np.float64]
    limits: NDArray[np.float64]
    nesting: Any = 0

    @classmethod
    def of(cls, space: Space[Any], grid: int | None, ordered: bool = False) -> Self:
        """With a `grid`, a Box is listed too, at so many evenly spaced values along each dimension.

        If whole numbers are `ordered`, neighbouring ones have like effects, which an actor can use and a list cannot.
        """
        found: list[tuple[str, Space[Any]]] = []
        listed: list[Any] = []
        free: list[Any] = []
        nesting = _nesting(space, "action", found)
        parts = []
        discrete = [each for _, each in found if not isinstance(each, spaces.Box)]
        too_many = math.prod(count for each in discrete for _, _, count in _entries(each, grid)) > MAX_DISCRETE
        for name, each in found:
            entries = _entries(each, grid)
            whole = np.dtype(each.dtype).kind != "f"
            counts = [count for _, _, count in entries]
            many = not whole or math.prod(counts) > FEW or (ordered and max(counts, default=0) >= ORDERED)
            is_vector = isinstance(each, spaces.MultiDiscrete | spaces.MultiBinary)
            is_free = grid is None and ((isinstance(each, spaces.Box) and many) or (is_vector and too_many))
            parts.append(Part(name, tuple(each.shape or ()), np.dtype(each.dtype).name, is_free))
            (free if is_free else listed).extend((*entry, whole) for entry in entries)
        if (total := math.prod(count for _, _, count, _ in listed)) > MAX_DISCRETE:
            raise InputError(
                f"The action space {space} makes a grid of {f'{total:,}' if total < 1e15 else 'too many'} actions; "
                f"the limit is {MAX_DISCRETE:,}. "
                + (f"Lower env.grid from {grid}, or set env.grid=null for an actor. " if grid else "")
                + "A wrapper can offer fewer."
            )
        if len(free) > MAX_DIMENSIONS:
            raise InputError(f"The action space has {len(free):,} dimensions; the limit is {MAX_DIMENSIONS:,}.")
        values = [np.linspace(*entry).round() if whole else np.linspace(*entry) for *entry, whole in listed]
        table = np.stack(np.meshgrid(*values, indexing="ij"), -1).reshape(total, -1) if values else np.zeros((1, 0))
        limits = np.array([entry[:2] for entry in free], np.float64).reshape(-1, 2).T
        return cls(tuple(parts), table, limits, nesting)

    @classmethod
    def listing(cls, commands: NDArray[Any]) -> Self:
        """One of `commands` [actions, ...]."""
        part = Part("action", commands.shape[1:], commands.dtype.name)
        return cls((part,), commands.reshape(len(commands), -1).astype(np.float64), np.zeros((2, 0)))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def dimensions(self) -> int:
        return self.limits.shape[1]

    @cached_property
    def rounds(self) -> bool:
        """Whether an actor gives some whole numbers."""
        return any(part.free and not part.dtype.startswith("float") for part in self.parts)

    @cached_property
    def columns(self) -> list[slice]:
        """Where each part lies, within the table or the continuous values."""
        ends, found = [0, 0], []
        for part in self.parts:
            found.append(slice(ends[part.free], ends[part.free] + part.size))
            ends[part.free] += part.size
        return found

    def command(self, discrete: int, continuous: NDArray[Any] | None = None) -> Any:
        """What `env.step` takes: an int for Discrete, a new array for other spaces, and dicts and tuples of those."""
        return self._numbers[discrete] if self._numbers else self._built(discrete, continuous)

    @cached_property
    def _numbers(self) -> list[int]:
        """Every command, if each is an int."""
        is_discrete = not self.dimensions and isinstance(self._built(0), int)
        return [self._built(discrete) for discrete in range(len(self))] if is_discrete else []

    def _built(self, discrete: int, continuous: NDArray[Any] | None = None) -> Any:
        arrays = []
        for part, columns in zip(self.parts, self.columns, strict=True):
            if part.free:
                assert continuous is not None
                low, high = self.limits[:, columns]
                values = np.minimum(low + (high - low) * (0.5 + 0.5 * continuous[columns]), high)
                values = values if part.dtype.startswith("float") else values.round()
            else:
                values = self.table[discrete, columns]
            is_int = not (part.shape or part.dtype.startswith("float"))
            arrays.append(int(values[0]) if is_int else values.astype(part.dtype).reshape(part.shape))
        return _filled(self.nesting, arrays)

    def parse(self, command: Any) -> tuple[int, NDArray[np.float64]]:
        """The inverse of `command`. Raises InputError for one that the space does not hold."""
        listed, free = [], []
        for part, columns, given in zip(self.parts, self.columns, _parts(command, self.nesting), strict=True):
            values = _numbers(part, given)
            if not part.free:
                listed += values
                continue
            for value, low, high in zip(values, *self.limits[:, columns].tolist(), strict=True):
                share = (value - low) / (high - low) if high > low else value - low
                if not -ROUNDING <= share <= 1 + ROUNDING:
                    raise InputError(f"the {part.name} holds {value:g}, outside {low:g} to {high:g}. Clip it")
                free.append(2 * min(max(share, 0), 1) - 1)
        if (discrete := self._rows.get(_rounded(listed))) is None:
            raise InputError(f"{command!r:.80} is none of the {self}")
        return discrete, np.array(free)

    @cached_property
    def _rows(self) -> dict[tuple[float, ...], int]:
        return {_rounded(row): discrete for discrete, row in enumerate(self.table.tolist())}

    def allowed(self, mask: Any) -> NDArray[np.bool_]:
        """The discrete actions that `mask` allows. It flags each value of each entry in turn, or each action."""
        try:
            arrays = [np.asarray(each, np.float64).ravel() for each in _arrays(mask, self.nesting)]
            flags = np.concatenate(arrays)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"the action mask must be an array of flags, not {mask!r:.80}") from None
        if not ((flags == 0) | (flags == 1)).all():
            raise InputError(f"the action mask must hold only 0 and 1, or booleans, not {mask!r:.80}")
        places, width = self._flags
        if len(flags) not in (width, len(self)):
            raise InputError(
                f"the action mask has {len(flags)} flags, but it needs {width}: one for each value of a discrete action"
            )
        is_by_entry = len(arrays) > 1 and not (isinstance(mask, list) and self.nesting == 0)  # or it may be a table
        if len(flags) == width == len(self) and self.table.shape[1] > 1 and not is_by_entry:
            raise InputError(
                f"the action mask is ambiguous: its {width} flags could be one for each value of each entry, or one "
                "for each combination. For the first, give a tuple with an array of flags for each entry. For the "
                f"second, make the action space Discrete({width})"
            )
        return (flags > 0)[places].all(-1) if len(flags) == width else flags > 0

    @cached_property
    def _flags(self) -> tuple[NDArray[Any], int]:
        """The flags [actions, entries] that each discrete action needs, and how many there are."""
        places = np.zeros(self.table.shape, np.int64)
        width = 0
        for entry, column in enumerate(self.table.T):
            values, index = np.unique(column, return_inverse=True)
            places[:, entry] = width + index
            width = width + len(values)
        return places, width

    def to_data(self) -> dict[str, Any]:
        arrays = {"table": self.table.tolist(), "limits": self.limits.tolist()}
        return {"parts": tuple(map(tuple, self.parts)), "nesting": self.nesting, **arrays}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        parts = tuple(Part(*part) for part in data["parts"])
        table = np.array(data["table"], np.float64)
        limits = np.array(data["limits"], np.float64)
        return cls(parts, table, limits, data["nesting"])

    def matches(self, other: Self) -> bool:
        """Float widths may differ."""
        own, others = ([part._replace(dtype="") for part in each.parts] for each in (self, other))
        pairs = (self.table, other.table), (self.limits, other.limits)
        return own == others and all(a.shape == b.shape and np.allclose(a, b) for a, b in pairs)

    def __str__(self) -> str:
        first = self.command(0, -np.ones(self.dimensions))
        last = self.command(len(self) - 1, np.ones(self.dimensions))
        kinds = [f"{len(self)} actions"] if len(self) > 1 or not self.dimensions else []
        kinds += [f"{self.dimensions} continuous dimensions"] if self.dimensions else []
        return " ".join(f"{' with '.join(kinds)} from {first} to {last}".split())


def _nesting(space: Space[Any], name: str, found: list[tuple[str, Space[Any]]]) -> Any:
    """It adds each array's name and space to `found`."""
    if isinstance(space, spaces.Dict):
        return {key: _nesting(part, f"{name}.{key}", found) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_nesting(part, f"{name}.{index}", found) for index, part in enumerate(space))
    found.append((name, space))
    return len(found) - 1


def _filled(nesting: Any, arrays: list[Any]) -> Any:
    if isinstance(nesting, dict):
        return {key: _filled(each, arrays) for key, each in nesting.items()}
    return tuple(_filled(each, arrays) for each in nesting) if isinstance(nesting, tuple) else arrays[nesting]


def _parts(command: Any, nesting: Any) -> Iterator[Any]:
    if isinstance(nesting, int):
        yield command
        return
    for key, inner in nesting.items() if isinstance(nesting, dict) else enumerate(nesting):
        try:
            given = command[key]
        except (LookupError, TypeError):
            raise InputError(f"the action {command!r:.80} has no part {key!r}") from None
        yield from _parts(given, inner)


def _numbers(part: Part, given: Any) -> list[float]:
    """A part that holds one number may be given as that number."""
    try:
        array = np.asarray(given)
        values = [float(each) for each in array.ravel().tolist()]
    except (TypeError, ValueError):
        raise InputError(f"the {part.name} must be numbers, not {given!r:.80}") from None
    if array.shape != part.shape and (array.shape or part.size != 1):
        raise InputError(f"the {part.name} has shape {array.shape}, but its space has shape {part.shape}")
    if any(map(math.isnan, values)):
        raise InputError(f"the {part.name} holds NaN")
    if not part.dtype.startswith("float") and any(each % 1 for each in values):
        raise InputError(f"the {part.name} must be whole numbers, not {given!r:.80}")
    return values


def _rounded(values: list[float]) -> tuple[float, ...]:
    """So that a value of a grid is found in either float width."""
    return tuple(each if each % 1 == 0 else round(float(np.float32(each)), 6) for each in values)


def _arrays(mask: Any, nesting: Any) -> Iterator[Any]:
    """A mask may be nested as the action is, with nothing for a real-valued part."""
    if isinstance(mask, Mapping):
        for key, inner in nesting.items() if isinstance(nesting, dict) else ():
            yield from _arrays(mask.get(key), inner)
    elif isinstance(mask, list | tuple) and not all(map(np.isscalar, mask)):
        for index, each in enumerate(mask):
            yield from _arrays(each, nesting[index] if isinstance(nesting, tuple) else nesting)
    elif mask is not None:
        yield mask


def _entries(space: Space[Any], grid: int | None) -> list[tuple[float, float, int]]:
    """Each entry's least and greatest value, and how many values a list would give it."""
    match space:
        case spaces.Discrete():
            return [(int(space.start), int(space.start + space.n - 1), int(space.n))]
        case spaces.MultiDiscrete():
            pairs = zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True)
            return [(start, start + count - 1, count) for start, count in pairs]
        case spaces.MultiBinary():
            return [(0, 1, 2)] * math.prod(space.shape)
        case spaces.Box() if space.is_bounded() and max(-float(space.low.min()), float(space.high.max())) < 1e18:
            whole = space.low.dtype.kind != "f"
            most = grid or MAX_DISCRETE
            ends = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
            return [(low, high, int(min(most, high - low + 1)) if whole or low == high else most) for low, high in ends]
        case spaces.Box():
            raise InputError(
                f"The action space {space} is unbounded, so rsq cannot scale its commands. "
                "Give it finite low and high bounds."
            )
    raise InputError(
        f"The action space {space} is not supported. Use Discrete, MultiDiscrete, MultiBinary or a bounded Box, "
        "alone or within Dict and Tuple; gymnasium.wrappers.TransformAction converts others."
    )
