"""What rsq needs of an environment: options that build a batch of copies, stepped together."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeAlias

from pydantic import Field

from rsq.hints import Array, Spaces
from rsq.registry import Options

IDLE = -1
"""The action that leaves a copy whose episode is over as it is."""

Integers: TypeAlias = "Sequence[int] | Array"
Defaults: TypeAlias = dict[str, dict[str, Any]]
Copies = Annotated[int, Field(ge=1, le=65_536, description="The most copies that are stepped together.")]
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


class Batch(Protocol):
    """Copies of an environment. None resets by itself, so the last observation of an episode is its own."""

    spaces: Spaces
    observations: Array
    """The current flat observations [count, readings], updated in place."""

    def reset(self, rows: Integers, seeds: Integers) -> None:
        """Start an episode in each of `rows`."""

    def step(self, actions: Array) -> Step:
        """Take one decision in each copy: an index into `spaces.actions`, or IDLE."""

    def state(self) -> list[Array]:
        """The arrays that hold the episodes under way, to be saved and written back; none if that cannot be done."""

    def close(self) -> None: ...


class Environment(Options):
    """The options of one kind of environment."""

    ids: ClassVar[str] = ""
    """For a family: a pattern that its ids start with."""
    default_frames: ClassVar[int] = 100_000
    thread_safe: ClassVar[bool] = False
    """Whether it may be stepped outside the thread that built it."""
    of_the_agent: ClassVar[set[str]] = {"count", "action_repeat", "features", "ramps", "history", "grid", "fast"}
    """The options that leave the task as it is."""

    id: str = ""
    """A registered name, a Safety-Gymnasium id, or a Gymnasium id (`module:Id` imports the module first)."""
    count: Copies = 8
    action_repeat: Repeat = 1
    features: FeaturesName = "normalised"
    ramps: bool = True
    """Whether each standardised reading is also given as ramps between its own quantiles, which resolve rare values."""
    history: int = Field(default=0, ge=0, le=32)
    """Earlier decisions whose observations and actions the network also sees, as when sensors hide a velocity."""

    def make(self, count: int, threads: int = 1) -> Batch:
        """Build `count` copies, which may use `threads` cores."""
        raise NotImplementedError

    def for_training(self, batch: Batch) -> Batch:
        """What the learner steps in place of `batch`, such as one that adds a bonus."""
        return batch

    def view(self) -> Any:
        """What draws an episode, if anything can: it has `snapshot(batch, row)` and `write_gif(films, ...)`."""
        return None

    def learning_defaults(self, frames: int) -> Defaults:
        """The pace of a run of `frames`, and whatever else suits this environment better than the recipe's default."""
        return {"train": {"frames_per_update": 4}}

    def models(self) -> str | None:
        """The id of the environment that this one stands in for."""
        return None

    def window(self, batch: Batch) -> int | None:
        """The length at which rsq, rather than the environment, cut any of `batch`'s episodes."""
        return None
