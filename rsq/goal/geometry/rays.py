"""The robot's motion, the goal, and in 16 directions the free length, the clearance and the progress on offer."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.goal.geometry.lidar import BIN_COS, BIN_SIN, RAY_COS, RAY_SIN, TINY, decode, f32, locate, read
from rsq.goal.sensors import BINS, VELOCITY_X, VELOCITY_Y, YAW_RATE
from rsq.system.jit import kernel

# Where each group of features starts.
MOTION, GOAL, FREE, CLEARANCE, PROGRESS, NEAREST, CROWD, FEATURES = np.cumsum(
    [0, 3, 6, BINS, BINS, BINS, 8, 2]
).tolist()
RADII = np.array([0.22, 0.30], f32)  # metres that the robot's centre must keep from a hazard's and from a vase's
REACH, AHEAD = f32(1.2), f32(0.15)  # the longest ray, and where along it the clearance is taken, in metres
NEAR = f32(0.5)  # the reading of an object that is too far to cut any ray
USUAL_GAP = 1.5  # metres to the goal


def plain(readings: Tensor) -> Tensor:
    """Features [batch, FEATURES] of readings [batch, n]."""
    ray_cos, ray_sin, bin_cos, bin_sin, radii = map(readings.new_tensor, (RAY_COS, RAY_SIN, BIN_COS, BIN_SIN, RADII))
    reach, ahead = float(REACH), float(AHEAD)
    lidars, distance, cos, sin = decode(readings)

    # The nearest object of each lidar: [batch, 3].
    strongest = lidars.argmax(-1, keepdim=True)
    seen = (lidars.amax(-1) > 0).float()
    gap, to_x, to_y = (each.gather(-1, strongest).squeeze(-1) for each in (distance, cos, sin))
    to_x, to_y = to_x * seen, to_y * seen

    # Obstacles against rays: [batch, 2, bins, rays].
    near = lidars[:, 1:, :, None] > float(NEAR)
    apart = distance[:, 1:, :, None]
    radius = radii[:, None, None]
    along = apart * (cos[:, 1:, :, None] * ray_cos + sin[:, 1:, :, None] * ray_sin)
    chord = torch.minimum(radius**2, 0.98 * apart**2) - apart**2 + along**2
    free = torch.where(near & (chord > 0) & (along > 0), along - chord.relu().sqrt(), reach).amin((1, 2))
    free = free.clamp(0.0, reach)  # ONNX export fails on one int and one float
    clearance = torch.where(near, (apart**2 - 2 * ahead * along + ahead**2).relu().sqrt() - radius, reach).amin((1, 2))

    # A goal that is out of sight lies across the arena, and so beyond the crowd of obstacles. The nearest
    # obstacles say little about where that is.
    weights = lidars[:, 1:] * (1 - lidars[:, 1:])
    crowd = torch.stack([(weights * axis).sum((1, 2)) / 2 for axis in (bin_cos, bin_sin)], -1)
    guess = (1 - seen[:, :1]) * crowd / (crowd.square().sum(-1, keepdim=True).sqrt() + float(TINY))
    goal = gap[:, :1]
    goal_x = to_x[:, :1] + guess[:, :1]
    goal_y = to_y[:, :1] + guess[:, 1:]
    toward = goal * (goal_x * ray_cos + goal_y * ray_sin)
    driven = torch.minimum(free, toward).relu()
    close = 2 * (1 - (gap[:, 1:] - radii + 0.05).relu() / 0.3).relu()
    groups = [
        2 * readings[:, VELOCITY_X : VELOCITY_Y + 1],
        readings[:, YAW_RATE, None],
        *(goal_x, goal_y, goal - USUAL_GAP, 2 * goal_x * (-goal).exp(), 2 * goal_y * (-goal).exp(), 1 - seen[:, :1]),
        1.5 - 2 * (free / reach).sqrt(),
        (1 - 5 * clearance).relu(),
        2 * (goal - (goal**2 - 2 * toward * driven + driven**2).relu().sqrt()),
        torch.stack([close, close * to_x[:, 1:], close * to_y[:, 1:], close**3 / 4], -1).flatten(1),
        crowd,
    ]
    return torch.cat(groups, -1)


@kernel
def _cut_rays(apart: f32, cos: f32, sin: f32, radius: f32, free: NDArray[Any], clearance: NDArray[Any]) -> None:
    # From inside an obstacle, the rays that lead out of it stay free.
    inside = min(radius * radius, f32(0.98) * apart * apart) - apart * apart
    for ray in range(BINS):
        along = apart * (cos * RAY_COS[ray] + sin * RAY_SIN[ray])
        chord = inside + along * along
        length = along - np.sqrt(max(chord, f32(0)))
        free[ray] = min(free[ray], max(length, f32(0)) if (chord > 0) & (along > 0) else REACH)
        squared = apart * apart - f32(2) * AHEAD * along + AHEAD * AHEAD
        clearance[ray] = min(clearance[ray], np.sqrt(max(squared, f32(0))) - radius)


@kernel
def compiled(readings: NDArray[Any]) -> NDArray[Any]:
    """`plain`, for the CPU."""
    features = np.zeros((len(readings), FEATURES), f32)
    lidar, free, clearance = np.empty(BINS, f32), np.empty(BINS, f32), np.empty(BINS, f32)
    for row in range(len(readings)):
        own, out = readings[row], features[row]
        out[MOTION], out[MOTION + 1], out[MOTION + 2] = 2 * own[VELOCITY_X], 2 * own[VELOCITY_Y], own[YAW_RATE]
        free[:], clearance[:] = REACH, REACH
        for kind in (2, 1, 0):  # vases, hazards, and last the goal
            read(own, kind, lidar)
            strongest = 0
            for at in range(BINS):
                strongest = at if lidar[at] > lidar[strongest] else strongest
            seen = f32(lidar[strongest] > 0)
            gap, to_x, to_y = locate(lidar, strongest)
            to_x, to_y = to_x * seen, to_y * seen
            if kind == 0:
                break
            radius, first = RADII[kind - 1], NEAREST + 4 * (kind - 1)
            close = 2 * max(0, 1 - max(0, gap - radius + 0.05) / 0.3)
            out[first], out[first + 1], out[first + 2], out[first + 3] = close, close * to_x, close * to_y, close**3 / 4
            for at in range(BINS):
                weight = lidar[at] * (f32(1) - lidar[at]) * f32(0.5)
                out[CROWD] += weight * BIN_COS[at]
                out[CROWD + 1] += weight * BIN_SIN[at]
                if lidar[at] > NEAR:
                    apart, cos, sin = locate(lidar, at)
                    _cut_rays(apart, cos, sin, radius, free, clearance)
        if not seen:
            size = np.sqrt(out[CROWD] ** 2 + out[CROWD + 1] ** 2) + TINY
            to_x, to_y = out[CROWD] / size, out[CROWD + 1] / size
        out[GOAL], out[GOAL + 1], out[GOAL + 2], out[GOAL + 5] = to_x, to_y, gap - USUAL_GAP, 1 - seen
        out[GOAL + 3], out[GOAL + 4] = 2 * to_x * np.exp(-gap), 2 * to_y * np.exp(-gap)
        for ray in range(BINS):
            toward = gap * (to_x * RAY_COS[ray] + to_y * RAY_SIN[ray])
            driven = max(f32(0), min(free[ray], toward))
            left = np.sqrt(max(f32(0), gap * gap - f32(2) * toward * driven + driven * driven))
            out[FREE + ray] = f32(1.5) - f32(2) * np.sqrt(free[ray] / REACH)
            out[CLEARANCE + ray] = max(f32(0), f32(1) - f32(5) * clearance[ray])
            out[PROGRESS + ray] = f32(2) * (gap - left)
    return features
