"""A Goal task's lidar as geometry.

Raw readings differ by a few hundredths between passing an obstacle and hitting it. So each bin is decoded to the
position of an object (`lidar`), and the network is told what lies just ahead in each direction (`rays`) and what the
best way to the goal that starts there would cost (`routes`). Every feature is scaled to about ±1.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.envs.sensors import BINS
from rsq.policy.geometry import lidar, rays, routes

FEATURES = rays.FEATURES + routes.FEATURES
_RADII = routes.RADII.repeat(BINS)


def geometry(readings: Tensor) -> Tensor:
    """Features [batch, FEATURES] of a Goal task's readings [batch, n]."""
    readings = readings.float()
    if not readings.is_cpu or torch.compiler.is_exporting():
        return plain_geometry(readings)
    array = readings.contiguous().numpy()
    near = torch.from_numpy(rays.compiled(array))
    far = routes.compiled(lidar.obstacles(array), _RADII, _goal(near).numpy())
    return torch.cat([near, torch.from_numpy(far)], -1)


def plain_geometry(readings: Tensor) -> Tensor:
    """`geometry` on any device."""
    near, (_, distance, cos, sin) = rays.plain(readings), lidar.decode(readings)
    obstacles = torch.stack([distance * cos, distance * sin], -1)[:, 1:].flatten(1, 2)
    return torch.cat([near, routes.plain(obstacles, readings.new_tensor(_RADII), _goal(near))], -1)


def true_detours(scenes: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """How much longer than a straight line the route to each goal is [batch], from the true positions. For training.

    The lidar's estimate jumps as the robot turns, so rewarding it would teach the robot to look the other way.
    """
    places = np.concatenate([scenes["goal"][:, None], scenes["hazards"], scenes["vases"]], 1)
    places = (places - scenes["agent"][:, None, :2]).astype(np.float32).view(np.complex64)
    places *= np.exp(-1j * np.angle(places[:, :1]))  # with the goal straight ahead, the robot's heading plays no part
    goal, obstacles = (np.ascontiguousarray(each).view(np.float32) for each in (places[:, 0], places[:, 1:]))
    radii = routes.RADII.repeat([scenes["hazards"].shape[1], scenes["vases"].shape[1]])
    return routes.compiled(obstacles, radii, goal)[:, -1]


def _goal(near: Tensor) -> Tensor:
    return near[:, rays.GOAL : rays.GOAL + 2] * (near[:, rays.GOAL + 2, None] + rays.USUAL_GAP)
