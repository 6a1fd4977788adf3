"""A Goal task's lidar as geometry.

Raw readings differ by a few hundredths between passing an obstacle and hitting it. So each bin is decoded to the
position of an object (`lidar`), and the network is told what lies just ahead in each direction (`rays`) and what the
best way to the goal that starts there would cost (`routes`). Every feature is scaled to about ±1.
"""

import torch
from torch import Tensor

from rsq.policy.geometry import rays, routes

FEATURES = rays.FEATURES + routes.FEATURES
HIDDEN, DETOUR = rays.GOAL + 5, FEATURES - 1
"""The features that say whether the goal is out of sight, and how much longer than a straight line its route is."""


def geometry(readings: Tensor) -> Tensor:
    """Features [batch, FEATURES] of a Goal task's readings [batch, n]."""
    readings = readings.float()
    if not readings.is_cpu or torch.compiler.is_exporting():
        return plain_geometry(readings)
    array = readings.contiguous().numpy()
    near = torch.from_numpy(rays.compiled(array))
    return torch.cat([near, torch.from_numpy(routes.compiled(array, _goal(near).numpy()))], -1)


def plain_geometry(readings: Tensor) -> Tensor:
    """`geometry` on any device."""
    near = rays.plain(readings)
    return torch.cat([near, routes.plain(readings, _goal(near))], -1)


def detour_added(before: Tensor, after: Tensor) -> Tensor:
    """How much the detour grew between two observations [..., FEATURES]; zero if the goal came into or out of sight."""
    return (after[..., DETOUR] - before[..., DETOUR]) * (after[..., HIDDEN] == before[..., HIDDEN])


def _goal(near: Tensor) -> Tensor:
    return near[:, rays.GOAL : rays.GOAL + 2] * (near[:, rays.GOAL + 2, None] + rays.USUAL_GAP)
