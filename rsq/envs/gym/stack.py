"""What rsq reads from an environment's wrappers: time limits, a method for masks, and statistics that it refuses."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import gymnasium

from rsq.envs.gym.reach import is_a, layers
from rsq.errors import InputError


class Timer(NamedTuple):
    """A time limit: the attribute `name` of `owner`."""

    owner: Any
    name: str

    def get(self) -> int:
        return getattr(self.owner, self.name)

    def set(self, steps: int) -> None:
        setattr(self.owner, self.name, steps)


class Adapter(gymnasium.Env[Any, Any]):
    """Another library's environment as Gymnasium's. `envs` are what it plays."""

    alone = False
    """Whether a fit has just one of it."""
    copyable = True
    envs: list[Any]

    def timers(self) -> list[Timer]:
        """Those that are not among its layers."""
        return []

    def action_masks(self) -> Any:
        return None

    def close(self) -> None:
        for each in self.envs:
            each.close()


def timers(env: Any) -> list[Timer]:
    found = []
    for layer in layers(env):
        if isinstance(layer, Adapter):
            found += layer.timers()
        elif is_a(layer, "TimeLimit") and vars(layer).get("_max_episode_steps"):
            found.append(Timer(layer, "_max_episode_steps"))
    return found


def declared_limit(env: Any) -> int | None:
    """One that no wrapper enforces."""
    *_, bare = layers(env)
    return getattr(bare, "_max_episode_steps", None) or getattr(getattr(bare, "spec", None), "max_episode_steps", None)


def mask_method(env: Any) -> Callable[[], Any]:
    """The outermost `action_masks`, or one that gives None."""
    return next((each.action_masks for each in layers(env) if callable(getattr(each, "action_masks", None))), _no_mask)


def _no_mask() -> None:
    return None


def check_wrappers(env: Any) -> None:
    for layer in layers(env):
        own = getattr(layer, "__dict__", {})
        keeps = own.keys() & {"obs_rms", "return_rms", "ret_rms"} and own.get("norm_obs", True) | own.get(
            "norm_reward", 0
        )
        if keeps and own.get("_update_running_mean", True) and own.get("training", True):
            refuse_statistics(type(layer).__name__)


def refuse_statistics(wrapper: str) -> NoReturn:
    raise InputError(
        f"it is wrapped in {wrapper}, whose running statistics differ between copies and are not saved in the policy. "
        "Remove that wrapper: rsq normalises readings and rewards by itself"
    )
