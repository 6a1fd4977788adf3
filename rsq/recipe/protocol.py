"""How a policy is scored."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rsq.registry import Options

Seed = Annotated[int, Field(ge=0, lt=2**32)]
SEEDS, EPISODES, SECONDS = [0, 5, 10, 15, 20], 20, 60.0  # the paper's protocol, and a minute


class Eval(Options):
    """The closing evaluation."""

    env: str | None = None
    """Where to score. Unset: the training environment and the one that it models, if any."""
    seeds: list[Seed] = Field(default=SEEDS, min_length=1)
    """Each starts its own series of episodes."""
    episodes: int = Field(default=EPISODES, ge=0, le=1_000_000)
    """Episodes per seed; 0 skips the evaluation."""
    seconds: float | None = Field(default=None, ge=0)
    """With a budget: how long to play on until the verdict is known. Unset: 60, or 0 if seeds or episodes are given."""

    @model_validator(mode="after")
    def _play_just_what_was_asked_for(self) -> Self:
        """A dumped recipe gives every key, so what was given has to show in a value."""
        if self.model_fields_set & {"seeds", "episodes"} and "seconds" not in self.model_fields_set:
            vars(self)["seconds"] = 0.0
        return self

    def patience(self) -> float:
        """The `seconds` that apply."""
        return self.seconds if self.seconds is not None else SECONDS if self.is_usual() else 0

    def is_usual(self) -> bool:
        """Whether its episodes are the default ones."""
        return (self.seeds, self.episodes) == (SEEDS, EPISODES)

    def on_other_seeds(self) -> Self:
        """The same, on as many series that these share no episode with."""
        seeds = set(self.seeds)
        others = [each for each in range(2 * len(seeds)) if each not in seeds]
        return self.model_copy(update={"seeds": others[: len(seeds)]})
