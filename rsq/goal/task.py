"""A Goal task's options, on the arena or on the simulator."""

import importlib
from typing import Any, ClassVar

from pydantic import Field, model_validator

from rsq.envs import SafetyGymnasium
from rsq.envs.base import Batch, Environment
from rsq.envs.defaults import GRID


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
    """Safety{Point,Car,Racecar}Goal{0,1,2}-v0: levels 1 and 2 have the arena's lidars, and so `goal` features."""

    ids: ClassVar[str] = f"{SafetyGymnasium.ids}Goal"

    @model_validator(mode="before")
    @classmethod
    def _goal_features_where_they_apply(cls, values: Any) -> Any:
        values = {"features": "goal", **values} if "Goal0" not in values.get("id", "") else values
        return {"grid": GRID, **values} if values.get("features") == "goal" else values
