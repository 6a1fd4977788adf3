"""What rsq needs of an environment: options that build a batch of copies, stepped together."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

from pydantic import Field, NonNegativeFloat, PrivateAttr

from rsq.errors import InputError
from rsq.hints import Array, Spaces
from rsq.registry import Options

GRID = 3
"""The usual number of values along each dimension, where a Box of actions is made a list."""
MANY_DIMENSIONS, FEW_READINGS = 4, 10
IDLE = -1
"""The discrete action that leaves a copy whose episode is over as it is."""

Integers: TypeAlias = "Sequence[int] | Array"
Copies = Annotated[int, Field(ge=1, le=65_536, description="The most parallel environments.")]
Repeat = Annotated[int, Field(ge=1, le=10_000, description="Steps that each action is held for.")]
FeaturesName = Annotated[str, Field(description="What the network is told of an observation.")]


class Step(NamedTuple):
    """The outcome of one decision in each copy: arrays [count], summed over the steps that it was held for."""

    reward: Array
    cost: Array
    frames: Array
    terminated: Array
    truncated: Array
    counts: dict[str, Array]
    """Those of `rsq.envs.counts`, by name."""
    bonus: Array | float = 0.0
    """A reward for the learner alone, which is in no return."""
    costs: Mapping[str, Array] = MappingProxyType({})
    """With several constraints, each one's by its key. `cost` is then their sum."""

    def cost_columns(self, keys: Sequence[str]) -> Array:
        """[count, constraints]: the costs of several `keys`, or else the one cost."""
        import numpy as np

        return np.array([self.costs[key] for key in keys] or [self.cost]).T


class Batch(Protocol):
    """Copies of an environment. None resets by itself, so the last observation of an episode is its own."""

    spaces: Spaces
    observations: Array
    """The current flat observations [count, values], updated in place."""
    masks: "Array | None"
    """The discrete actions that are allowed now [count, actions], updated in place; None if there can be no mask."""
    sole: bool
    """Whether it is the only instance, which training, validation and scoring take turns on."""

    @property
    def masked(self) -> bool:
        """Whether the environment has given a mask."""

    def reset(self, rows: Integers, seeds: Integers) -> None:
        """Start an episode in each of `rows`."""

    def step(self, discrete: Array, continuous: "Array | None" = None) -> Step:
        """Take one decision in each: a `discrete` action [count] or IDLE, and any `continuous` [count, dimensions]."""

    def state(self) -> list[Array]:
        """The arrays that hold the episodes under way, to be saved and written back; none if that cannot be done."""

    def close(self) -> None: ...


class Wrapper:
    """A batch that passes everything on to another."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.spaces = batch.spaces
        self.observations = batch.observations
        self.masks = batch.masks
        self.sole = batch.sole

    @property
    def masked(self) -> bool:
        return self.batch.masked

    def reset(self, rows: Integers, seeds: Integers) -> None:
        self.batch.reset(rows, seeds)

    def step(self, discrete: Array, continuous: "Array | None" = None) -> Step:
        return self.batch.step(discrete, continuous)

    def state(self) -> list[Array]:
        return self.batch.state()

    def close(self) -> None:
        self.batch.close()


class View(Protocol):
    """What draws episodes."""

    MOST_SCENES: float

    def snapshot(self, batch: Any, row: int) -> Any:
        """The scene of one environment of `batch`, as it is now."""

    def write_gif(self, films: Sequence[Any], env_id: str, seed: int, out: Path) -> None: ...


@dataclass
class Extremes:
    """The `largest` cost of an episode, by key, and the frames of the `longest`. `report` is told of a larger cost."""

    largest: dict[str, float] = field(default_factory=dict)
    longest: int = 0
    report: Callable[[dict[str, float]], object] | None = None

    def note(self, costs: Mapping[str, float], frames: int = 0) -> None:
        self.longest = max(self.longest, frames)
        if records := {key: cost for key, cost in costs.items() if cost > self.largest.get(key, 0)}:
            self.largest |= records
            if self.report:
                self.report(self.largest)


class Environment(Options):
    """The options of one kind of environment."""

    ids: ClassVar[str] = ""
    """For a family: a pattern that its ids start with."""
    default_frames: ClassVar[int] = 100_000
    counted: ClassVar[tuple[str, ...]] = ()
    """The counts of `rsq.envs.counts` that its scores always give. Others are given if they are ever above zero."""
    thread_safe: ClassVar[bool] = False
    """Whether it may be stepped outside the thread that built it."""
    of_the_agent: ClassVar[set[str]] = {
        "count",
        "action_repeat",
        "features",
        "ramps",
        "history",
        "cost_feedback",
        "grid",
        "fast",
    }
    """The options that leave the task as it is."""

    id: str = ""
    """A registered name, a Safety-Gymnasium id, or a Gymnasium id (`module:Id` imports the module first)."""
    count: Copies = 8
    action_repeat: Repeat = 1
    features: FeaturesName = "normalised"
    ramps: bool = True
    """Whether each real value of an observation also gets a piecewise-linear encoding, which resolves rare values."""
    history: int = Field(default=0, ge=0, le=32)
    """Earlier decisions whose observations and actions the network also sees, as when sensors hide a velocity."""
    cost_feedback: bool = False
    """Whether the policy is told each step's cost, so that it can spend freely while it may, and stop in time."""
    worst_cost: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """The most that an episode can cost. "Kept" needs it. The arena and Safety-Gymnasium know their own."""
    independent: bool = False
    """Whether you vouch that episodes are independent, alike, and those that matter, where rsq cannot tell."""

    _extremes: Extremes = PrivateAttr(default_factory=Extremes)

    @property
    def extremes(self) -> Extremes:
        """Of all the episodes that were played since it was `opened`."""
        return self._extremes

    @property
    def cost_keys(self) -> tuple[str, ...]:
        """The entries of a step's `info` that hold its costs."""
        return ("cost",)

    def most_cost(self) -> float | dict[str, float] | None:
        """The `worst_cost` that the user gave, or else the one that follows from the task."""
        return self.own_worst_cost() if self.worst_cost is None else self.worst_cost

    def own_worst_cost(self) -> float | None:
        return None

    def most_copies(self) -> int:
        """Those that an evaluation may play side by side."""
        return self.count

    def time_limit(self) -> int | None:
        """The most steps of an episode, if it is known and an episode may be left before its end."""
        return None

    def cost_units(self) -> str:
        """A name that environments share if a budget means the same in them."""
        return self.id

    def costing(self, keys: Sequence[str]) -> Self:
        """These options, for batches that report a cost for each of `keys`, if there are any."""
        if keys:
            raise InputError(f"loss.budget: {self.id} has one cost, so give it one number, as in loss.budget=25.")
        self.check_keys(keys)
        return self

    def check_keys(self, keys: Sequence[str]) -> None:
        if isinstance(self.worst_cost, dict) and (strays := self.worst_cost.keys() - set(keys)):
            raise InputError(
                f"env.worst_cost names {min(strays)!r}, but loss.budget does not. Give both the same keys."
            )

    @contextlib.contextmanager
    def opened(self) -> Iterator[Self]:
        """These options, with whatever the batches of one fit or evaluation share, such as their `extremes`."""
        yield self.with_extremes(Extremes(dict(self.extremes.largest), self.extremes.longest))

    def with_extremes(self, extremes: Extremes) -> Self:
        options = self.model_copy()
        options._extremes = extremes
        return options

    def make(self, count: int, threads: int = 1) -> Batch:
        """Build `count` copies, which may use `threads` cores."""
        raise NotImplementedError

    def for_training(self, batch: Batch) -> Batch:
        """What the learner steps in place of `batch`, such as one that adds a bonus."""
        return batch

    def filmed(self) -> Self:
        """These options, with copies that can `render`."""
        return self

    def view(self) -> View | None:
        """What draws an episode, if not the environment's own `render`."""
        return None

    def presets(self, spaces: "Spaces | None") -> list[str] | None:
        """The names of its presets, of which a later one wins; None if they depend on `spaces` and those are None."""
        if spaces is None:
            return None
        dimensions = spaces.actions.dimensions
        chosen = ["continuous", *self.own_presets()] if dimensions else ["discrete"]
        if dimensions >= MANY_DIMENSIONS:
            chosen.append("high-dimensional")
        if spaces.pixels:
            return [*chosen, "images"]
        if chosen == ["continuous"] and spaces.observation_size <= FEW_READINGS:
            return [*chosen, "plant", "low-dimensional"]
        return chosen if chosen[1:] else [*chosen, "plant"]

    def own_presets(self) -> list[str]:
        """Those that go on top of `continuous`."""
        return []

    def models(self) -> str | None:
        """The id of the environment that this one stands in for."""
        return None

    def facts(self, batch: Batch) -> dict[str, Any]:
        """What a score says of how `batch` was played. `window` is the length at which rsq itself cut any episode."""
        return {"window": None}
