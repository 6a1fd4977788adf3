"""Build a user's Gymnasium environment, and step it with a cost and a time limit."""

import copy
import difflib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from rsq.envs import environments
from rsq.envs.counts import counts
from rsq.envs.gym import DEFAULT_WINDOW
from rsq.errors import InputError
from rsq.registry import import_user_module


def _copy(env: Any) -> Any:
    try:
        return copy.deepcopy(env)
    except Exception as error:
        raise InputError(f"it cannot be copied ({error}). Pass a function that builds a new one") from error


def build(env_id: str, source: Any, kwargs: dict[str, Any], count: int) -> list[Any]:
    """`count` separate environments, from the `source` that Python passed if there is one."""
    make: Any = _registered(env_id) if source is None else source
    if hasattr(source, "step") and not isinstance(source, type):
        make = functools.partial(_copy, source)
    try:
        envs = [make(**kwargs) for _ in range(count)]
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"Building the environment {env_id} failed: {cause}.") from error
    if missing := [
        name for name in ("observation_space", "action_space", "reset", "step") if not hasattr(envs[0], name)
    ]:
        raise InputError(f"{env_id} gave {envs[0]!r}, which is not a Gymnasium environment: it has no {missing[0]}.")
    if count > 1 and getattr(envs[0], "unwrapped", envs[0]) is getattr(envs[1], "unwrapped", envs[1]):
        raise InputError(f"{env_id} returns the same environment each time. It must build a new one at each call.")
    return envs


def _registered(env_id: str) -> Callable[..., Any]:
    if env_id.startswith("<"):
        raise InputError(f"The environment {env_id} was passed from Python. Pass it again, or name one as module:Id.")
    module, _, name = env_id.rpartition(":")
    if module:
        import_user_module(module)
    known = {each.lower(): each for each in gymnasium.registry}
    if name.lower() not in known and not any(each.startswith(f"{name.lower()}-v") for each in known):
        known |= {each.lower(): each for each in environments.names()}
        near = difflib.get_close_matches(name.lower(), known, n=1)
        raise InputError(
            f"env.id: no environment {name!r} is registered. "
            + (f"Did you mean {known[near[0]]!r}? " if near else "")
            + "For your own, call gymnasium.register in a module and write my_module:MyEnv-v0."
        )
    name = name if name in gymnasium.registry else known.get(name.lower(), name)

    def make(**kwargs: Any) -> Any:
        # Gymnasium's checker and time limit both refuse a step of six values, so the Stepper does their work.
        env = gymnasium.make(name, **{**kwargs, "disable_env_checker": True, "max_episode_steps": -1})
        spec = env.unwrapped.spec
        assert spec is not None
        spec.max_episode_steps = kwargs.get("max_episode_steps", gymnasium.spec(spec.id).max_episode_steps)
        return env

    return make


class Stepper:
    """One environment, whose actions can be held and whose episodes always end."""

    def __init__(self, env: Any, cost_key: str, max_steps: int | None) -> None:
        self.env, self.cost_key, self.counted = env, cost_key, counts()
        self.observation_space, self.action_space = env.observation_space, env.action_space
        specs = (getattr(layer, "spec", None) for layer in (env, getattr(env, "unwrapped", env)))
        self.own_limit = next((spec.max_episode_steps for spec in specs if spec and spec.max_episode_steps), None)
        self.own_limit = getattr(env, "_max_episode_steps", self.own_limit)  # a TimeLimit around an env with no spec
        self.limit: int = max_steps or self.own_limit or DEFAULT_WINDOW
        self.steps, self.was_cut = 0, False

    def reset(self, *, seed: int) -> tuple[Any, Any]:
        self.steps = 0
        result = self.env.reset(seed=seed)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError("reset must return (observation, info)")
        return result

    def hold(self, action: Any, steps: int) -> tuple[Any, ...]:
        """The last observation; the reward, cost, each count and steps in all; if it terminated; if it was cut."""
        rewards, costs, found, start = 0.0, 0.0, [0] * len(self.counted), self.steps
        for _ in range(steps):
            result = self.env.step(action)
            if not (isinstance(result, tuple | list) and len(result) in (5, 6) and isinstance(result[-1], Mapping)):
                raise InputError(
                    "step must return (observation, reward, terminated, truncated, info), with info a dict"
                )
            observation, reward, *cost, terminated, truncated, info = result
            rewards += _number("reward", reward)
            costs += _number("cost", cost[0] if cost else info.get(self.cost_key, 0.0), least=0.0)
            for index, count in enumerate(self.counted.values()):
                found[index] += bool(info.get(count.key, False))
            self.steps += 1
            if self.steps >= self.limit and not (terminated or truncated):
                truncated, self.was_cut = True, self.limit != self.own_limit
            if terminated or truncated:
                break
        return observation, rewards, costs, *found, self.steps - start, bool(terminated), bool(truncated)

    def close(self) -> None:
        getattr(self.env, "close", lambda: None)()


def _number(name: str, value: Any, least: float = -math.inf) -> float:
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be one number, not {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"the {name} is {'NaN' if math.isnan(number) else number}")
    if number < least:
        raise InputError(f"the {name} is {number}, and must not be below {least:g}")
    return number
