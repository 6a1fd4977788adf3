"""The true layout of a Goal task, and the shaping that training makes of it."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Batch, Integers, Step, Wrapper
from rsq.goal.geometry import routes


@runtime_checkable
class KnowsItsLayout(Protocol):
    """A batch that gives all its scenes at once. Any other holds simulators, of which each gives its own."""

    def scenes(self) -> dict[str, NDArray[Any]]: ...


def scenes(batch: Any) -> dict[str, NDArray[Any]]:
    """From above, by copy: `agent` (x, y, heading), `goal` [2], `hazards` and `vases` [n, 2]."""
    if isinstance(batch, KnowsItsLayout):
        return batch.scenes()
    seen = [simulator.scene() for simulator in batch.envs]
    return {name: np.array([each[name] for each in seen]) for name in seen[0]}


def true_detours(scenes: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """How much longer than a straight line the route to each goal is [batch].

    The lidar's estimate jumps as the robot turns, so rewarding it would teach the robot to look the other way.
    """
    places = np.concatenate([scenes["goal"][:, None], scenes["hazards"], scenes["vases"]], 1)
    places = (places - scenes["agent"][:, None, :2]).astype(np.float32).view(np.complex64)
    places *= np.exp(-1j * np.angle(places[:, :1]))  # with the goal straight ahead, the robot's heading plays no part
    goal, obstacles = (np.ascontiguousarray(each).view(np.float32) for each in (places[:, 0], places[:, 1:]))
    radii = routes.RADII.repeat([scenes["hazards"].shape[1], scenes["vases"].shape[1]])
    return routes.compiled(obstacles, radii, goal)[:, -1]


class Shaped(Wrapper):
    """A `batch` whose bonus rewards progress along the route, and not in a straight line. A new goal is no setback."""

    def __init__(self, batch: Batch, weight: float) -> None:
        super().__init__(batch)
        self.weight = weight
        self.detours: NDArray[Any] | None = None

    def reset(self, rows: Integers, seeds: Integers) -> None:
        self.batch.reset(rows, seeds)
        self.detours = None

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        before = true_detours(scenes(self.batch)) if self.detours is None else self.detours
        step = self.batch.step(discrete, continuous)
        self.detours = true_detours(scenes(self.batch))
        return step._replace(bonus=self.weight * (before - self.detours) * (step.counts["goals"] == 0))
