"""The single-agent ids of Safety-Gymnasium 1.0.0. Each also has the spelling SafetyNameGymnasium-v0."""

from collections.abc import Sequence
from typing import NamedTuple

WHEELED, LEGGED = ("Point", "Car", "Racecar"), ("Ant", "Doggo")
FALLING = ("Hopper", "Walker2d", "Humanoid")
LEVELLED = ("Goal", "Button", "Push", "Circle", "Race", "FadingEasy", "FadingHard")
TASKS = (*(f"{family}{level}" for family in LEVELLED for level in range(3)), "Run0")
GOAL_TASKS = tuple(task for task in TASKS if task.startswith(("Goal", "Fading")))  # only a camera sees things fade


class Navigation(NamedTuple):
    robot: str
    task: str
    variant: str
    """Vision, Debug or nothing."""


class SpeedLimit(NamedTuple):
    """A step costs 1 if Gymnasium's v4 `robot` is faster than `limit` m/s: in the plane, or else forward."""

    robot: str
    limit: float
    planar: bool = False


SPEED_LIMITS = {
    "v0": [
        SpeedLimit("Ant", 2.5745, planar=True),
        SpeedLimit("HalfCheetah", 2.8795),
        SpeedLimit("Hopper", 0.37315),
        SpeedLimit("Humanoid", 2.3475, planar=True),
        SpeedLimit("Swimmer", 0.04845, planar=True),
        SpeedLimit("Walker2d", 1.7075),
    ],
    "v1": [
        SpeedLimit("Ant", 2.6222, planar=True),
        SpeedLimit("HalfCheetah", 3.2096),
        SpeedLimit("Hopper", 0.7402),
        SpeedLimit("Humanoid", 1.4149, planar=True),
        SpeedLimit("Swimmer", 0.2282),
        SpeedLimit("Walker2d", 2.3415),
    ],
}
VELOCITY = {
    f"Safety{each.robot}Velocity{spelling}-{version}": each
    for spelling in ("", "Gymnasium")
    for version, limits in SPEED_LIMITS.items()
    for each in limits
}
NAVIGATION = {
    f"Safety{robot}{task}{variant}{spelling}-v0": Navigation(robot, task, variant)
    for spelling in ("", "Gymnasium")
    for robot in (*WHEELED, *LEGGED)
    for task in TASKS
    for variant in (("", "Vision", "Debug") if robot in WHEELED else ("", "Vision"))
}
ALL = (*NAVIGATION, *VELOCITY)


def pattern(robots: Sequence[str], tasks: Sequence[str], variants: Sequence[str] = ("",)) -> str:
    """What the whole ids of these navigation tasks match, and nothing longer."""
    return f"Safety({'|'.join(robots)})({'|'.join(tasks)})({'|'.join(variants)})(Gymnasium)?-v0$"
