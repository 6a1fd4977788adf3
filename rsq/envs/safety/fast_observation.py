"""The stock flat observation, read from MuJoCo's arrays with a compiled lidar."""

import math
from typing import Any

import mujoco
import numpy as np

from rsq.jit import kernel

BODY_NAMES = {"gremlins": "gremlin{}obj"}


class Observation:
    """Call it for the observation of `task`: the robot's sensors, then one lidar per kind of object."""

    def __init__(self, task: Any) -> None:
        self.task = task
        self.size = task.observation_space.shape[0]
        self.sensors: list[tuple[slice, np.ndarray]] = []  # the arrays are live views of MuJoCo's readings
        self.rotations: list[tuple[slice, np.ndarray]] = []
        self.lidars: dict[str, tuple[slice, np.ndarray]] = {}
        start = 0
        for name, space in task.obs_info.obs_space_dict.items():
            place = slice(start, start + math.prod(space.shape))
            start = place.stop
            if name.endswith("_lidar"):
                kind = name.removesuffix("_lidar")
                self.lidars[kind] = place, body_ids(task, kind)
            elif name in task.agent.sensor_info.ballquat_names:
                self.rotations.append((place, task.data.sensor(name).data))
            else:
                self.sensors.append((place, task.data.sensor(name).data))
        robot = task.data.body("agent")
        self.lidar_frame = task.data.xpos, robot.xpos, robot.xmat, float(task.lidar_conf.max_dist)

    def __call__(self) -> np.ndarray:
        observation = np.zeros(self.size)
        for place, reading in self.sensors:
            observation[place] = reading
        for place, quaternion in self.rotations:
            mujoco.mju_quat2Mat(observation[place], quaternion)
        for kind, (place, bodies) in self.lidars.items():
            if kind != "buttons" or self.task.buttons.timer == 0:  # buttons vanish for a while after a press
                _scan(observation[place], bodies, *self.lidar_frame)
        return observation


def body_ids(task: Any, kind: str) -> np.ndarray:
    """MuJoCo's ids [n] of the bodies of one kind of object, such as "hazards" or "goal"."""
    objects = getattr(task, kind)
    pattern = BODY_NAMES.get(kind, kind.removesuffix("s") + "{}")
    names = [pattern.format(index) for index in range(objects.num)] if hasattr(objects, "num") else [kind]
    return np.array([task.model.body(name).id for name in names])


@kernel
def _scan(
    bins: np.ndarray, bodies: np.ndarray, positions: np.ndarray, origin: np.ndarray, axes: np.ndarray, reach: float
) -> None:
    """Fill zeroed `bins` with the nearness of `bodies`, seen from `origin` [3] with row-major rotation `axes` [9]."""
    count = len(bins)
    for body in bodies:
        # The lidar sees the point on the floor below each object, so the robot's tilt and height both matter.
        dx, dy, dz = positions[body, 0] - origin[0], positions[body, 1] - origin[1], -origin[2]
        x = dx * axes[0] + dy * axes[3] + dz * axes[6]
        y = dx * axes[1] + dy * axes[4] + dz * axes[7]
        nearness = 1 - math.hypot(x, y) / reach
        bearing = math.atan2(y, x) / math.tau * count
        index = math.floor(bearing)
        fraction = bearing - index
        for offset, share in ((-1, 1 - fraction), (0, 1.0), (1, fraction)):
            neighbour = (index + offset) % count
            bins[neighbour] = max(bins[neighbour], share * nearness)
