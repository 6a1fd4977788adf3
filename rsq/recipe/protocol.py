"""How a policy is scored."""

from typing import Annotated

from pydantic import Field

from rsq.registry import Options

Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Eval(Options):
    """The closing evaluation."""

    env: str | None = None
    """Where to score. Unset: the training environment and the one that it models, if any."""
    seeds: list[Seed] = Field(default=[0, 5, 10, 15, 20], min_length=1)
    """Each starts its own series of episodes."""
    episodes: int = Field(default=20, ge=0, le=1_000_000)
    """Episodes per seed; 0 skips the evaluation."""
