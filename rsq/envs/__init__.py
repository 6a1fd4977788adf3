"""Environments, by id. Importing this package imports their options and none of their simulators."""

import re
import sys

from rsq.envs.base import Environment
from rsq.envs.gym import Gym
from rsq.envs.safety import SafetyGymnasium, SafetyVelocity, SafetyVision, ids
from rsq.registry import Registry

families: list[type[Environment]] = [Gym, SafetyVelocity, SafetyVision, SafetyGymnasium]
"""An id that is not registered belongs to the last of these whose `ids` match it."""


def _family(env_id: str) -> type[Environment]:
    if env_id in ids.ALL and env_id in getattr(sys.modules.get("gymnasium"), "registry", ()):
        return Gym  # rsq registers none of these, so it is the user's own
    return next(each for each in reversed(families) if re.match(each.ids, env_id))


environments = Registry("environment", Environment, key="id", fallback=_family)
