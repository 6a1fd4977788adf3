"""The lidar's geometry, as input features."""

from typing import Any, ClassVar

from rsq.errors import InputError
from rsq.features import Features
from rsq.goal.sensors import LIDAR_READINGS, YAW_RATE


class Geometry(Features):
    """What lies in each direction, and the best route to the goal, decoded from a Goal task's lidar."""

    standardised: ClassVar[bool] = False

    def compute(self, readings: Any) -> Any:
        from rsq.goal.geometry import geometry

        return geometry(readings)

    def check(self, spaces: Any) -> None:
        if (
            len(spaces.leaves) > 1
            or spaces.leaves[0].categories
            or spaces.observation_size <= YAW_RATE + LIDAR_READINGS
        ):
            raise InputError(f"it needs the readings of a Goal task, not {spaces}. Use normalised.")

    def barred(self, spaces: Any) -> list[int]:
        """A robot that stands still sees the same again, and so would stand for ever."""
        actions = spaces.actions
        listed = not actions.dimensions and all(part.dtype.startswith("float") for part in actions.parts)
        return [index for index, command in enumerate(actions.table) if listed and not command.any()]

    def carry_over(self, source: Any, target: Any) -> bool:
        """They mean the same on every robot."""
        return (len(source.actions), source.actions.dimensions) == (len(target.actions), target.actions.dimensions)
