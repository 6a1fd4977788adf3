"""The stock flat observation, read from MuJoCo's arrays with a compiled lidar."""

import math
from typing import Any

import mujoco
import numpy as np

from rsq.system.jit import kernel

BODY_NAMES = {"gremlins": "gremlin{}obj"}


class Observation:
    """Call it for the observation of `task`: the robot's sensors, then one lidar per kind of object."""

    def __init__(self, task: Any) -> None:
        self.task = task
        self.size = task.observation_space.shape[0]
        self.rotations: list[tuple[slice, np.ndarray]] = []  # the arrays are live views of MuJoCo's readings
        self.lidars: dict[str, tuple[slice, np.ndarray]] = {}
        copied: list[tuple[int, int]] = []  # places in the observation, and among MuJoCo's readings
        angles: list[tuple[int, int]] = []
        start, kinds = 0, task.agent.sensor_info
        for name, space in task.obs_info.obs_space_dict.items():
            place = slice(start, start + math.prod(space.shape))
            start = place.stop
            if name.endswith("_lidar"):
                kind = name.removesuffix("_lidar")
                self.lidars[kind] = place, body_ids(task, kind)
            elif name in kinds.ballquat_names:
                self.rotations.append((place, task.data.sensor(name).data))
            elif name in kinds.hinge_pos_names:
                angles.append((place.start, task.model.sensor(name).adr[0]))
            else:
                first = task.model.sensor(name).adr[0] + 2 * (name == kinds.freejoint_pos_name)  # only its height
                copied += enumerate(range(first, first + space.shape[0]), place.start)
        self.sensors = task.data.sensordata, *(np.array(each, np.int64).reshape(-1, 2) for each in (copied, angles))
        robot = task.data.body("agent")
        self.lidar_frame = task.data.xpos, robot.xpos, robot.xmat, float(task.lidar_conf.max_dist)

    def __call__(self) -> np.ndarray:
        observation = np.zeros(self.size)
        _read(observation, *self.sensors)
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
def _read(observation: np.ndarray, readings: np.ndarray, copied: np.ndarray, angles: np.ndarray) -> None:
    """Each of `copied` and `angles` [n, 2] is a place to fill and a reading. An angle fills its sine and cosine."""
    for place, source in copied:
        observation[place] = readings[source]
    for place, source in angles:
        observation[place], observation[place + 1] = math.sin(readings[source]), math.cos(readings[source])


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
