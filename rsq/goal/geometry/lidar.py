"""From a lidar's bins back to the objects that it saw. An object also shows in the neighbouring bins, as if further."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from rsq.goal.sensors import BINS, LIDAR_RANGE, LIDAR_READINGS
from rsq.system.jit import kernel

f32 = np.float32

TINY = f32(1e-6)
ANGLES = np.arange(BINS) * 2 * np.pi / BINS
RAY_COS, RAY_SIN = np.cos(ANGLES).astype(f32), np.sin(ANGLES).astype(f32)
BIN_COS, BIN_SIN = np.cos(ANGLES + np.pi / BINS).astype(f32), np.sin(ANGLES + np.pi / BINS).astype(f32)


def decode(readings: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For the goal, hazard and vase lidars [batch, 3, BINS]: the reading, and `locate` of each bin."""
    bin_cos = readings.new_tensor(BIN_COS)
    bin_sin = readings.new_tensor(BIN_SIN)
    lidars = readings[:, -LIDAR_READINGS:].reshape(-1, 3, BINS).clamp(0, 1)
    after, before = ((lidars.roll(shift, -1) / lidars.clamp(min=float(TINY))).clamp(max=1) for shift in (-1, 1))
    turn = (after - before) * (np.pi / BINS)
    cos = bin_cos * turn.cos() - bin_sin * turn.sin()
    sin = bin_sin * turn.cos() + bin_cos * turn.sin()
    return lidars, LIDAR_RANGE * (1 - lidars), cos, sin


@kernel
def read(readings: NDArray[Any], kind: int, lidar: NDArray[Any]) -> None:
    """Copy one robot's goal (0), hazard (1) or vase (2) lidar into `lidar` [BINS]."""
    for at in range(BINS):
        lidar[at] = min(max(readings[len(readings) - LIDAR_READINGS + kind * BINS + at], f32(0)), f32(1))


@kernel
def locate(lidar: NDArray[Any], at: int) -> tuple[f32, f32, f32]:
    """The distance of the object in bin `at`, and the cosine and sine of its bearing."""
    reading = max(lidar[at], TINY)
    after, before = min(lidar[(at + 1) % BINS] / reading, f32(1)), min(lidar[at - 1] / reading, f32(1))
    turn = (after - before) * f32(np.pi / BINS)
    square = turn * turn  # the angle is small enough for these series to reach float32's precision
    cos = f32(1) - square * (f32(1 / 2) - square * f32(1 / 24))
    sin = turn * (f32(1) - square * (f32(1 / 6) - square * f32(1 / 120)))
    distance = f32(LIDAR_RANGE) * (f32(1) - lidar[at])
    return distance, BIN_COS[at] * cos - BIN_SIN[at] * sin, BIN_SIN[at] * cos + BIN_COS[at] * sin


@kernel
def obstacles(readings: NDArray[Any]) -> NDArray[Any]:
    """Where each hazard bin, and then each vase bin, puts its object: [batch, 2 × BINS, 2]."""
    places, lidar = np.empty((len(readings), 2 * BINS, 2), f32), np.empty(BINS, f32)
    for row in range(len(readings)):
        for kind in range(2):
            read(readings[row], 1 + kind, lidar)
            for at in range(BINS):
                distance, cos, sin = locate(lidar, at)
                places[row, kind * BINS + at, 0], places[row, kind * BINS + at, 1] = distance * cos, distance * sin
    return places
