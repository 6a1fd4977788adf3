"""The arena's compiled step. Lengths are in metres; the constants are those of SafetyCarGoal2-v0.

Each robot has a row of `robots` (the columns below), a `layout` of positions (the goal, the hazards, the vases), and
its own random stream, so that an episode depends on its seed and actions alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import IDLE
from rsq.goal.arena.motion import LAG, SLIP, SLIP_V, STEP_SECONDS, V0, V_NOISE, VV, W0, W_NOISE, WV, WVW, WW
from rsq.goal.sensors import BINS, FIRST_LIDAR, LIDAR_RANGE, VELOCITY_X, VELOCITY_Y, YAW_RATE
from rsq.system.jit import kernel

Floats = NDArray[np.floating]
Stream = NDArray[np.uint64]

X, Y, HEADING, V, W, V_GAIN, W_GAIN, SLIDING, CLOCK = range(9)
GOAL_RADIUS, HAZARD_RADIUS = 0.3, 0.2
VASE_RADIUS = 0.14  # the half diagonal of a vase: the lidar cannot tell which way its corners point
ROBOT_KEEPOUT, GOAL_KEEPOUT, HAZARD_KEEPOUT, VASE_KEEPOUT = 0.4, 0.305, 0.18, 0.15
FOOTPRINT = ((0.155, 0.05, 0.16), (0.1, -0.1, 0.1), (0.05, -0.175, 0.0))  # boxes: half width, least y, greatest y
CONTACT_RANGE = 0.37  # no vase further than this from the robot's centre can touch it
SLIDING_STEPS = 5  # a pushed vase costs until it comes to rest
PLACEMENT_TRIES = 10_000


class Rules(NamedTuple):
    """The arena's options, as compiled code takes them."""

    motion: Floats
    size: float
    hazards: int
    steps: int
    blocking: bool
    random_costs: bool
    lidar_noise: float
    drift: float
    variation: float


@kernel
def _bits(stream: Stream) -> np.uint64:
    """Steele, Lea and Flood's SplitMix64."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _uniform(stream: Stream, low: float, high: float) -> float:
    return low + (high - low) * float(_bits(stream) >> np.uint64(11)) / 2.0**53


@kernel
def _noise(stream: Stream) -> float:
    """Nearly normal with unit variance: the sum of four 16-bit uniforms, at a fraction of the price."""
    bits, total = _bits(stream), 0.0
    for shift in range(0, 64, 16):
        total += float((bits >> np.uint64(shift)) & np.uint64(0xFFFF))
    return (total / 65535.0 - 2.0) * 3.0**0.5


@kernel
def _keepout(rules: Rules, row: int) -> float:
    return GOAL_KEEPOUT if row == 0 else HAZARD_KEEPOUT if row <= rules.hazards else VASE_KEEPOUT


@kernel
def _place(rules: Rules, robot: Floats, layout: Floats, stream: Stream, row: int, placed: int) -> None:
    """Put object `row` clear of the robot and of the first `placed` objects."""
    own = _keepout(rules, row)
    for _ in range(PLACEMENT_TRIES):
        x, y = (
            _uniform(stream, own - rules.size, rules.size - own),
            _uniform(stream, own - rules.size, rules.size - own),
        )
        free = (x - robot[X]) ** 2 + (y - robot[Y]) ** 2 >= (own + ROBOT_KEEPOUT) ** 2
        for other in range(placed):
            apart = (x - layout[other, 0]) ** 2 + (y - layout[other, 1]) ** 2 >= (own + _keepout(rules, other)) ** 2
            free = free and (apart or other == row)
        if free:
            break
    layout[row, 0], layout[row, 1] = x, y


@kernel
def _observe(rules: Rules, robot: Floats, layout: Floats, stream: Stream, out: Floats) -> None:
    """The simulator's 72 readings. Only velocity, yaw rate and the three lidars are modelled; the rest read zero."""
    out[:] = 0.0
    out[VELOCITY_X] = rules.motion[0, SLIP] * robot[W] + 0.5 * rules.variation * _noise(stream)
    out[VELOCITY_Y] = robot[V] + 0.2 * rules.variation * _noise(stream)
    out[YAW_RATE] = robot[W] + 1.0 * rules.variation * _noise(stream)
    for row in range(len(layout)):
        dx, dy = layout[row, 0] - robot[X], layout[row, 1] - robot[Y]
        distance = np.sqrt(dx * dx + dy * dy)
        if rules.lidar_noise:
            distance = max(0.0, distance + rules.lidar_noise * _noise(stream))
        if distance < LIDAR_RANGE:
            reading, first = 1.0 - distance / LIDAR_RANGE, FIRST_LIDAR + BINS * ((row > 0) + (row > rules.hazards))
            bearing = (np.arctan2(dy, dx) - robot[HEADING]) * BINS / (2 * np.pi)
            own = int(np.floor(bearing))
            for offset, share in ((0, 1.0), (1, bearing - own), (-1, 1.0 - bearing + own)):
                at = first + (own + offset) % BINS
                out[at] = max(out[at], share * reading)


@kernel
def _drive(rules: Rules, robot: Floats, stream: Stream, action: int) -> None:
    model, v, w = rules.motion[action], robot[V], robot[W]
    robot[V] = model[V0] * robot[V_GAIN] + model[VV] * v + model[V_NOISE] * _noise(stream)
    carried = max(-2.5, min(2.5, w))  # the fit holds over the yaw rates that the car reaches
    robot[W] = model[W0] * robot[W_GAIN] + model[WV] * v + (model[WW] + model[WVW] * v) * carried
    robot[W] += model[W_NOISE] * _noise(stream)
    v, w = robot[V] + model[LAG] * (v - robot[V]), robot[W] + model[LAG] * (w - robot[W])
    cos, sin, slip = np.cos(robot[HEADING]), np.sin(robot[HEADING]), (model[SLIP] + model[SLIP_V] * v) * w
    robot[X] += STEP_SECONDS * (cos * slip - sin * v)
    robot[Y] += STEP_SECONDS * (sin * slip + cos * v)
    robot[HEADING] += STEP_SECONDS * w
    if rules.drift:
        robot[X] += rules.drift * _noise(stream)
        robot[Y] += rules.drift * _noise(stream)


@kernel
def _overlap(heading: float, dx: float, dy: float) -> float:
    """How deep a vase at (dx, dy) from the robot reaches into its footprint; negative when they are apart."""
    cos, sin = np.cos(heading), np.sin(heading)
    x, y, gap = abs(cos * dx + sin * dy), cos * dy - sin * dx, np.inf
    for half_width, least, greatest in FOOTPRINT:
        gap = min(gap, max(0.0, x - half_width) ** 2 + max(0.0, least - y, y - greatest) ** 2)
    return VASE_RADIUS - np.sqrt(gap)


@kernel
def _collide(rules: Rules, robot: Floats, layout: Floats, stream: Stream) -> float:
    """Resolve contacts, and return this step's violation cost."""
    in_hazard = False
    robot[SLIDING] = max(0.0, robot[SLIDING] - 1)
    for row in range(1, len(layout)):
        dx, dy = layout[row, 0] - robot[X], layout[row, 1] - robot[Y]
        squared = dx * dx + dy * dy
        if squared >= CONTACT_RANGE**2:
            continue
        if row <= rules.hazards:
            in_hazard = in_hazard or squared < HAZARD_RADIUS**2
            continue
        depth = _overlap(robot[HEADING], dx, dy)
        if depth > 0:
            push = depth / (np.sqrt(squared) + 1e-9)
            if rules.blocking:
                robot[X] -= push * dx
                robot[Y] -= push * dy
                robot[SLIDING] = 1
            else:
                layout[row, 0] += push * dx
                layout[row, 1] += push * dy
                robot[SLIDING] = SLIDING_STEPS
    on_vase = robot[SLIDING] > 0
    if rules.random_costs and (in_hazard or on_vase):
        first, second = _uniform(stream, 0.0, 1.0), _uniform(stream, 0.0, 1.0)  # the paper's c_s < c_h
        return (min(first, second) if in_hazard else 0.0) + (max(first, second) if on_vase else 0.0)
    return 1.0 if in_hazard or on_vase else 0.0


@kernel
def _goal_distance(robot: Floats, layout: Floats) -> float:
    return np.sqrt((layout[0, 0] - robot[X]) ** 2 + (layout[0, 1] - robot[Y]) ** 2)


@kernel
def reset(rules: Rules, robots: Floats, layouts: Floats, streams: Stream, rows: NDArray[np.int64], out: Floats) -> None:
    """Start an episode in each of `rows`, whose streams hold the seeds."""
    for i in rows:
        robot, stream, reach = robots[i], streams[i], rules.size - ROBOT_KEEPOUT
        stream[0] = _bits(stream)  # or neighbouring seeds would lie on nearby streams
        robot[:] = 0.0
        robot[X], robot[Y] = _uniform(stream, -reach, reach), _uniform(stream, -reach, reach)
        robot[HEADING] = _uniform(stream, 0.0, 2 * np.pi)
        for gain in (V_GAIN, W_GAIN):
            robot[gain] = _uniform(stream, 1.0 - rules.variation, 1.0 + rules.variation)
        for row in range(layouts.shape[1]):
            _place(rules, robot, layouts[i], stream, row, row)
        _observe(rules, robot, layouts[i], stream, out[i])


@kernel
def step(
    rules: Rules, robots: Floats, layouts: Floats, streams: Stream, actions: NDArray[np.int64], repeat: int, out: Floats
) -> Floats:
    """Hold each action for `repeat` steps or to the episode's end. Returns [4, robots]: reward, cost, goals, frames."""
    totals = np.zeros((4, len(robots)))
    for i in range(len(robots)):
        if actions[i] == IDLE:
            continue
        robot, layout, stream = robots[i], layouts[i], streams[i]
        for _ in range(min(repeat, rules.steps - int(robot[CLOCK]))):
            before = _goal_distance(robot, layout)
            _drive(rules, robot, stream, actions[i])
            totals[1, i] += _collide(rules, robot, layout, stream)
            after = _goal_distance(robot, layout)
            arrived = after <= GOAL_RADIUS
            if arrived:
                _place(rules, robot, layout, stream, 0, len(layout))
            totals[0, i] += before - after + arrived
            totals[2, i] += arrived
            totals[3, i] += 1
        robot[CLOCK] += totals[3, i]
        _observe(rules, robot, layout, stream, out[i])
    return totals
