"""How the arena's robot answers each of the nine wheel commands.

A model is a table with one row per command (left, right) in {-1, 0, 1}², left varying slowest. With v the speed along
the robot's y axis (m/s) and w its yaw rate (rad/s), one step gives

    v' = V0 + VV v + V_NOISE ξ        w' = W0 + WV v + WW w + WVW v w + W_NOISE ξ

for unit noises ξ, and a sideways slip of (SLIP + SLIP_V v) w. The pose moves by the new velocities, blended with a
share LAG of the old ones.
"""

import numpy as np
from numpy.typing import NDArray

STEP_SECONDS = 0.04
V0, VV, W0, WV, WW, WVW, V_NOISE, W_NOISE, SLIP, SLIP_V, LAG = range(11)

# Fitted to 60,000 steps of Safety-Gymnasium 1.0.0's car under random commands and to their mirror images, by minimising
# the error of 16-step rollouts. The noises follow the residuals.
_CAR_RESPONSE = [
    [0.098, 0.834, 0.000, 0.00, 0.45, 0.41, 0.020, 0.22],
    [0.050, 0.648, -0.387, -0.79, 0.14, 1.30, 0.020, 0.20],
    [0.010, 0.638, -1.004, -0.23, 0.22, 1.28, 0.025, 0.24],
    [0.050, 0.648, 0.387, 0.79, 0.14, 1.30, 0.020, 0.20],
    [0.000, 0.491, 0.000, 0.00, 0.05, -0.13, 0.007, 0.10],
    [-0.087, 0.593, -0.555, 0.07, 0.19, 0.18, 0.025, 0.18],
    [0.010, 0.638, 1.004, 0.23, 0.22, 1.28, 0.025, 0.24],
    [-0.087, 0.593, 0.555, -0.07, 0.19, 0.18, 0.025, 0.18],
    [-0.192, 0.752, 0.000, 0.00, 0.48, 1.26, 0.055, 0.16],
]
_CAR_SLIP_AND_LAG = [0.046, 0.085, 0.5]
CAR_VARIATION = 0.1  # gains vary by this share between episodes, so that no policy leans on the exact fit

# The paper gives no dimensions: these are the car's, with a wheel speed that gives its top speed of 0.75 m/s.
WHEEL_RADIUS, HALF_TRACK, WHEEL_SPEED = 0.05, 0.13, 15.0


def car() -> NDArray[np.float64]:
    """The simulator's car, which gains speed slowly and skids."""
    return np.array([row + _CAR_SLIP_AND_LAG for row in _CAR_RESPONSE])


def kinematic() -> NDArray[np.float64]:
    """The paper's differential drive: no inertia and no noise. Like the car, it faces along its -y axis."""
    left, right = WHEEL_SPEED * (np.indices((3, 3)).reshape(2, 9) - 1)
    table = np.zeros((9, LAG + 1))
    table[:, V0] = -WHEEL_RADIUS / 2 * (right + left)
    table[:, W0] = WHEEL_RADIUS / (2 * HALF_TRACK) * (right - left)
    return table
