"""A Goal task's options, on the arena or on the simulator."""

import importlib
import re
from typing import Any, ClassVar

from pydantic import Field, model_validator

from rsq.envs import SafetyGymnasium
from rsq.envs.base import Batch, Environment
from rsq.envs.defaults import GRID
from rsq.envs.safety.ids import GOAL_TASKS, WHEELED, pattern


class GoalTask(Environment):
    """One whose true layout is known, so that it can be shaped and drawn."""

    of_the_agent: ClassVar[set[str]] = Environment.of_the_agent | {"shaping"}

    shaping: float = Field(default=1.0, ge=0)
    """With `goal` features, in training: how much of each change in the detour is added to the stage cost."""

    def for_training(self, batch: Batch) -> Any:
        from rsq.goal.scenes import Shaped

        return Shaped(batch, self.shaping) if self.shaping and self.features == "goal" else batch

    def view(self) -> Any:
        return importlib.import_module("rsq.goal.view")


class SimulatedGoalTask(SafetyGymnasium, GoalTask):
    """Safety{Point,Car,Racecar}{Goal,FadingEasy,FadingHard}{0,1,2}-v0: levels 1 and 2 have `goal` features."""

    ids: ClassVar[str] = pattern(WHEELED, GOAL_TASKS)

    @model_validator(mode="before")
    @classmethod
    def _goal_features_where_they_apply(cls, values: Any) -> Any:
        values = {"features": "goal", **values} if re.search("[12]", values.get("id", "")) else values
        return {"grid": GRID, **values} if values.get("features") == "goal" else values
