"""Environments, by id. Importing this package imports their options and none of their simulators."""

import re

from rsq.envs.arena import Arena
from rsq.envs.base import Environment
from rsq.envs.gym import Gym
from rsq.envs.safety import SafetyGymnasium
from rsq.registry import Registry


def _unregistered(env_id: str) -> type[Environment]:
    return SafetyGymnasium if re.match(r"Safety(Point|Car|Racecar|Ant|Doggo)", env_id) else Gym


environments = Registry("environment", Environment, key="id", fallback=_unregistered)
environments.register("arena")(Arena)

__all__ = ["Arena", "Environment", "Gym", "SafetyGymnasium", "environments"]
