"""A Goal task's options, on the arena or on the simulator."""

import importlib
import re
from typing import Any, ClassVar

from pydantic import Field

from rsq.envs import SafetyGymnasium
from rsq.envs.base import GRID, Batch, Environment, FeaturesName
from rsq.envs.safety.ids import GOAL_TASKS, WHEELED, pattern


class GoalTask(Environment):
    """One whose true layout is known, so that it can be shaped and drawn."""

    of_the_agent: ClassVar[set[str]] = Environment.of_the_agent | {"shaping"}
    counted: ClassVar[tuple[str, ...]] = ("goals",)

    shaping: float = Field(default=1.0, ge=0)
    """With `goal` features, in training: how much of each change in the detour is added to the stage cost."""

    def for_training(self, batch: Batch) -> Any:
        from rsq.goal.scenes import Shaped

        return Shaped(batch, self.shaping) if self.shaping and self.features == "goal" else batch

    def view(self) -> Any:
        return importlib.import_module("rsq.goal.view")


def _goal_features_where_they_apply(options: dict[str, Any]) -> str:
    return "goal" if re.search("[12]", options.get("id", "")) else "normalised"


def _a_grid_for_goal_features(options: dict[str, Any]) -> int | None:
    return GRID if options.get("features") == "goal" else None


class SimulatedGoalTask(SafetyGymnasium, GoalTask):
    """Safety{Point,Car,Racecar}{Goal,FadingEasy,FadingHard}{0,1,2}-v0: levels 1 and 2 have `goal` features."""

    ids: ClassVar[str] = pattern(WHEELED, GOAL_TASKS)

    features: FeaturesName = Field(default_factory=_goal_features_where_they_apply)
    grid: int | None = Field(default_factory=_a_grid_for_goal_features, ge=2, le=32)
    """Values along each dimension of a command. Unset: 3 with `goal` features, and else an actor gives real values."""
