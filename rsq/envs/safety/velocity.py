"""Safety-Gymnasium's velocity tasks: Gymnasium's v4 robots, with a cost on each step above a speed."""

import importlib
import math
import re
from typing import Any

import gymnasium

from rsq.envs.safety.ids import VELOCITY, SpeedLimit
from rsq.envs.safety.installation import importing_for

EPISODE_STEPS = 1000


class Speeding(gymnasium.Wrapper):
    """Adds `cost` to a robot's `info`."""

    def __init__(self, robot: gymnasium.Env, rule: SpeedLimit) -> None:
        super().__init__(robot)
        self.limit = rule.limit
        self.planar = rule.planar

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        info = result[-1]
        speed = math.hypot(info["x_velocity"], info["y_velocity"]) if self.planar else info["x_velocity"]
        info["cost"] = float(speed > self.limit)
        return result


def make_robot(env_id: str, **kwargs: Any) -> gymnasium.Env:
    """`kwargs` are those of Gymnasium's robot. It is built without `gymnasium.make`, which warns that v4 is old."""
    rule = VELOCITY[env_id]
    module = re.sub("(?<=.)(?=[A-Z])", "_", rule.robot).lower()
    with importing_for(env_id):
        import mujoco

        cls = getattr(importlib.import_module(f"gymnasium.envs.mujoco.{module}_v4"), f"{rule.robot}Env")
    # HalfCheetah's model has a deprecated attribute. MuJoCo would say so for each copy, and in a file MUJOCO_LOG.TXT.
    usual = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        robot = cls(**kwargs)
    finally:
        mujoco.set_mju_user_warning(usual)
    robot.model.light(0).castshadow = False  # as in the stock tasks
    robot.model.geom_margin /= 2  # MuJoCo now adds two geoms' margins, where the stock tasks' version took the larger
    return gymnasium.wrappers.TimeLimit(Speeding(robot, rule), EPISODE_STEPS)
