"""A Goal task's lidar as geometry.

Raw readings differ by a few hundredths between passing an obstacle and hitting it. So each bin is decoded to the
position of an object (`lidar`), and the network is told what lies just ahead in each direction (`rays`) and what the
best way to the goal that starts there would cost (`routes`). Every feature is scaled to about ±1.
"""

import torch
from torch import Tensor

from rsq.goal.geometry import lidar, rays, routes
from rsq.goal.sensors import BINS
from rsq.system.exporting import EXPORTING

_RADII = routes.RADII.repeat(BINS)


def geometry(readings: Tensor) -> Tensor:
    """Features [batch, any] of a Goal task's readings [batch, n]."""
    readings = readings.float()
    if not readings.is_cpu or EXPORTING.get():
        return plain_geometry(readings)
    array = readings.contiguous().numpy()
    near = torch.from_numpy(rays.compiled(array))
    far = routes.compiled(lidar.obstacles(array), _RADII, _goal(near).numpy())
    return torch.cat([near, torch.from_numpy(far)], -1)


def plain_geometry(readings: Tensor) -> Tensor:
    """`geometry` on any device."""
    near = rays.plain(readings)
    _, distance, cos, sin = lidar.decode(readings)
    obstacles = torch.stack([distance * cos, distance * sin], -1)[:, 1:].flatten(1, 2)
    return torch.cat([near, routes.plain(obstacles, readings.new_tensor(_RADII), _goal(near))], -1)


def _goal(near: Tensor) -> Tensor:
    return near[:, rays.GOAL : rays.GOAL + 2] * (near[:, rays.GOAL + 2, None] + rays.USUAL_GAP)
