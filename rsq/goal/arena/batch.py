"""The arena's state, as a batch around the compiled physics."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.actions import Actions
from rsq.envs.base import Integers, Step
from rsq.envs.spaces import Leaf, Spaces
from rsq.goal.arena import motion, physics
from rsq.goal.sensors import FIRST_LIDAR, READINGS, VELOCITY_X, VELOCITY_Y, YAW_RATE

if TYPE_CHECKING:
    from rsq.goal.arena import Arena


class ArenaBatch:
    """Many robots, each in its own arena, with the observations and actions of the simulator's car."""

    spaces = Spaces(
        leaves=(Leaf(path=(), shape=(READINGS,), dtype="float64"),),
        actions=Actions.listing(np.indices((3, 3)).reshape(2, 9).T - 1.0),
        unused=tuple(sorted(set(range(FIRST_LIDAR)) - {VELOCITY_X, VELOCITY_Y, YAW_RATE})),
    )
    masks: NDArray[Any] | None = None
    masked = sole = False

    def __init__(self, options: "Arena", count: int) -> None:
        self.action_repeat = options.action_repeat
        self.rules = physics.Rules(
            motion=getattr(motion, options.dynamics)(),
            size=options.size,
            hazards=options.hazards,
            steps=options.steps,
            blocking=options.obstacles == "blocking",
            random_costs=options.costs == "random",
            lidar_noise=options.lidar_noise,
            drift=options.drift,
            variation=motion.CAR_VARIATION if options.dynamics == "car" else 0.0,
        )
        self.robots = np.zeros((count, physics.CLOCK + 1))
        self.layouts = np.zeros((count, 1 + options.hazards + options.vases, 2))
        self.streams = np.zeros((count, 1), np.uint64)
        self.observations = np.zeros((count, READINGS), np.float32)

    def reset(self, rows: Integers, seeds: Integers) -> None:
        index = np.asarray(rows, np.int64)
        self.streams[index, 0] = seeds
        physics.reset(self.rules, self.robots, self.layouts, self.streams, index, self.observations)

    def step(self, discrete: NDArray[Any], continuous: NDArray[Any] | None = None) -> Step:
        reward, cost, goals, frames = physics.step(
            self.rules, self.robots, self.layouts, self.streams, discrete, self.action_repeat, self.observations
        )
        truncated = (self.robots[:, physics.CLOCK] >= self.rules.steps) & (frames > 0)
        return Step(reward, cost, frames, np.zeros_like(truncated), truncated, {"goals": goals})

    def state(self) -> list[NDArray[Any]]:
        return [self.robots, self.layouts, self.streams, self.observations]

    def scenes(self) -> dict[str, NDArray[Any]]:
        goal, hazards, vases = np.split(self.layouts, [1, 1 + self.rules.hazards], 1)
        return {"agent": self.robots[:, : physics.HEADING + 1], "goal": goal[:, 0], "hazards": hazards, "vases": vases}

    def close(self) -> None:
        """Nothing is held open."""
