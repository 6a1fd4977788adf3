"""The cheapest way to the goal that starts in each of 16 directions.

A route passes outward through rings of waypoints around the robot, turning by at most one direction per ring, and may
leave any waypoint straight for the goal. A leg costs its length plus a price for its deepest cut into an obstacle.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.goal.geometry.lidar import ANGLES, RAY_COS, RAY_SIN, TINY, f32
from rsq.goal.sensors import BINS
from rsq.system.jit import kernel

FEATURES = BINS + 3  # each direction's merit, the mean of the best directions, and the detour
RADII = np.array([0.26, 0.35], f32)  # metres around a hazard and a vase, within which a leg pays
CUT = f32(3)  # the price, in metres, of a leg through an obstacle's centre
ARRIVED = f32(0.25)  # metres from the goal's centre
FAR = f32(2.2)  # metres beyond which an obstacle is ignored
LONGEST = f32(5)  # the detour feature levels off at this many metres

# Points are complex numbers. The legs: from each waypoint to the goal, from the robot to the first ring, and from each
# ring to the next, turning by -1, 0 and 1.
_WAYPOINTS = np.array([0.3, 0.6, 1.0, 1.5])[:, None] * np.exp(1j * ANGLES)
RINGS, LAST_LEGS = len(_WAYPOINTS), _WAYPOINTS.size
_STARTS = np.concatenate([*_WAYPOINTS, np.zeros(BINS), *(ring for ring in _WAYPOINTS[:-1] for _ in range(3))])
_ENDS = np.concatenate([_WAYPOINTS[0], *(np.roll(ring, -turn) for ring in _WAYPOINTS[1:] for turn in (-1, 0, 1))])
START_X, START_Y, END_X, END_Y = (part.astype(f32) for each in (_STARTS, _ENDS) for part in (each.real, each.imag))
LEGS = len(_STARTS)


def plain(obstacles: Tensor, radii: Tensor, goal: Tensor) -> Tensor:
    """Features [batch, FEATURES] for `obstacles` [batch, n, 2] with `radii` [n], and a `goal` [batch, 2].

    Positions are relative to the robot.
    """
    new = goal.new_tensor
    dx, dy = (
        torch.cat([goal[:, axis, None] - new(start[:LAST_LEGS]), new(end - start[LAST_LEGS:]) + 0 * goal[:, :1]], -1)
        for axis, (start, end) in enumerate(((START_X, END_X), (START_Y, END_Y)))
    )
    span = (dx**2 + dy**2).sqrt() + float(TINY)
    length = (span - new(ARRIVED * (np.arange(LEGS) < LAST_LEGS))).relu()

    # Obstacles against legs: [batch, n, legs].
    x = obstacles[..., :1] - new(START_X)
    y = obstacles[..., 1:] - new(START_Y)
    along = x * (dx / span)[:, None] + y * (dy / span)[:, None]
    nearest = torch.minimum(along.relu(), length[:, None])
    depth = (1 - (x**2 + y**2 + nearest * (nearest - 2 * along)) / radii[:, None] ** 2).relu()
    near = obstacles.square().sum(-1, keepdim=True) < float(FAR * FAR)
    costs = (length + float(CUT) * (depth * near).amax(1)).reshape(-1, LEGS // BINS, BINS)

    onward = costs[:, RINGS - 1]
    for ring in reversed(range(RINGS - 1)):
        turns = [costs[:, RINGS + 2 + 3 * ring + turn] + onward.roll(-turn, -1) for turn in (-1, 0, 1)]
        onward = torch.stack([costs[:, ring], *turns]).amin(0)
    detours = costs[:, RINGS] + onward - goal.square().sum(-1, keepdim=True).sqrt() + float(ARRIVED)
    best = detours.amin(-1, keepdim=True)
    merit = 1 / (1 + 3 * (detours - best))
    share = merit**4 / (merit**4).sum(-1, keepdim=True)
    heading = [1.5 * (share * new(axis)).sum(-1, keepdim=True) for axis in (RAY_COS, RAY_SIN)]
    return torch.cat([2 * merit - 0.7, *heading, best / (1 + best.abs() / float(LONGEST))], -1)


@kernel
def _price_legs(obstacles: NDArray[Any], radii: NDArray[Any], goal: NDArray[Any], legs: NDArray[Any]) -> None:
    """Leaves each leg's cost in `legs[0]`. The other rows of `legs` [4, LEGS] are room to work in."""
    length, depth, unit_x, unit_y = legs[0], legs[1], legs[2], legs[3]
    unit_x[:LAST_LEGS], unit_y[:LAST_LEGS] = goal[0], goal[1]
    for leg in range(LEGS - LAST_LEGS):
        unit_x[LAST_LEGS + leg], unit_y[LAST_LEGS + leg] = END_X[leg], END_Y[leg]
    for leg in range(LEGS):
        dx, dy = unit_x[leg] - START_X[leg], unit_y[leg] - START_Y[leg]
        span = np.sqrt(dx * dx + dy * dy) + TINY
        unit_x[leg], unit_y[leg], depth[leg] = dx / span, dy / span, f32(0)
        length[leg] = max(span - ARRIVED, f32(0)) if leg < LAST_LEGS else span
    for index in range(len(radii)):
        own_x, own_y, scale = obstacles[index, 0], obstacles[index, 1], f32(1) / (radii[index] * radii[index])
        if own_x * own_x + own_y * own_y >= FAR * FAR:
            continue
        for leg in range(LEGS):
            x, y = own_x - START_X[leg], own_y - START_Y[leg]
            along = x * unit_x[leg] + y * unit_y[leg]
            nearest = along if along > 0 else f32(0)
            nearest = nearest if nearest < length[leg] else length[leg]
            cut = f32(1) - scale * (x * x + y * y + nearest * (nearest - along - along))
            depth[leg] = cut if cut > depth[leg] else depth[leg]
    for leg in range(LEGS):
        length[leg] += CUT * depth[leg]


@kernel
def compiled(obstacles: NDArray[Any], radii: NDArray[Any], goal: NDArray[Any]) -> NDArray[Any]:
    """`plain`, for the CPU."""
    features, legs = np.empty((len(goal), FEATURES), f32), np.empty((4, LEGS), f32)
    costs = legs[0].reshape(-1, BINS)
    for row in range(len(goal)):
        _price_legs(obstacles[row], radii, goal[row], legs)
        for ring in range(RINGS - 2, -1, -1):
            for ray in range(BINS):
                for turn in range(-1, 2):
                    onward = costs[RINGS + 2 + 3 * ring + turn, ray] + costs[ring + 1, (ray + turn) & (BINS - 1)]
                    costs[ring, ray] = min(costs[ring, ray], onward)
        best, total, x, y = f32(np.inf), f32(0), f32(0), f32(0)
        for ray in range(BINS):
            best = min(best, costs[RINGS, ray] + costs[0, ray])
        for ray in range(BINS):
            merit = f32(1) / (f32(1) + f32(3) * (costs[RINGS, ray] + costs[0, ray] - best))
            features[row, ray], share = f32(2) * merit - f32(0.7), merit * merit * merit * merit
            total, x, y = total + share, x + share * RAY_COS[ray], y + share * RAY_SIN[ray]
        best += ARRIVED - np.sqrt(goal[row, 0] ** 2 + goal[row, 1] ** 2)
        features[row, BINS], features[row, BINS + 1] = f32(1.5) * x / total, f32(1.5) * y / total
        features[row, BINS + 2] = best / (f32(1) + abs(best) / LONGEST)
    return features
