"""A vector environment of Gymnasium or Stable-Baselines3 as a single one. Its sub-environments take turns."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, create_empty_array

from rsq.envs.gym.costs import look_up
from rsq.envs.gym.stack import Adapter, Timer, mask_method, refuse_statistics
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.errors import InputError

STATISTICS = ("obs_rms", "return_rms")


def from_vector(vector: Any, cost_keys: Sequence[str]) -> Adapter:
    if type(vector).__name__ in ("SyncVectorEnv", "DummyVecEnv"):
        return SubEnvs(vector.envs)
    return GymnasiumLockstep(vector, cost_keys) if hasattr(vector, "single_action_space") else BaselinesLockstep(vector)


class SubEnvs(Adapter):
    """Separate environments, which may differ in their settings. An episode's seed picks one."""

    def __init__(self, envs: list[Any]) -> None:
        self.envs = envs
        self.sub_env = 0
        self._masks = [mask_method(each) for each in envs]
        self.observation_space = envs[0].observation_space
        self.action_space = envs[0].action_space

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.sub_env = seed % len(self.envs)
        given = {"options": options} if options else {}
        for other in self.envs if seed in REFERENCE_SEEDS else ():  # so that the states of all can be compared
            if other is not self.envs[self.sub_env]:
                other.reset(seed=seed, **given)
        return self.envs[self.sub_env].reset(seed=seed, **given)

    def step(self, action: Any) -> Any:
        return self.envs[self.sub_env].step(action)

    def action_masks(self) -> Any:
        return self._masks[self.sub_env]()

    def render(self) -> Any:
        return self.envs[self.sub_env].render()


class Lockstep(Adapter):
    """One that can only be stepped whole. Every sub-environment gets the seed and actions, and the seed picks one."""

    alone = True

    def __init__(self, vector: Any, observation_space: Any, action_space: Any) -> None:
        self.envs = [vector]
        self.vector = vector
        self.count = vector.num_envs
        self.sub_env = 0
        self.observation_space, self.action_space = observation_space, action_space
        self._masks: list[Any] = [None] * self.count
        self._has_masks = self._has("action_masks")
        if any(map(self._has, STATISTICS)) and any(self._ask("get_wrapper_attr", "update_running_mean")):
            refuse_statistics("NormalizeObservation or NormalizeReward")
        self.hidden = any(hasattr(vector.unwrapped, name) for name in ("parent_pipes", "remotes"))
        if self.hidden and (skip := re.search(r"<(\w*(Repeat|Skip)\w*)<", " ".join(self._ask("__str__")))):
            raise InputError(
                f"its sub-environments are wrapped in {skip[1]}, in other processes, where rsq cannot sum "
                "the costs of the steps "
                "that are skipped. Hand over a function that builds one sub-environment, and set env.processes"
            )

    def timers(self) -> list[Timer]:
        if hasattr(self.vector.unwrapped, "envs"):  # its own are within reach
            return []
        if self._has("_max_episode_steps"):
            return [Timer(self, "limit")]
        bare = self.vector.unwrapped
        return [Timer(bare, "max_episode_steps")] if hasattr(bare, "max_episode_steps") else []

    @property
    def limit(self) -> int:
        return max(self._ask("get_wrapper_attr", "_max_episode_steps"))

    @limit.setter
    def limit(self, steps: int) -> None:
        self._ask("set_wrapper_attr", "_max_episode_steps", steps)

    def action_masks(self) -> Any:
        return self._masks[self.sub_env]

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        """Each sub-environment's answer; none if its sub-environments are no environments."""
        raise NotImplementedError

    def _has(self, name: str) -> bool:
        return all(self._ask("has_wrapper_attr", name) or [False])

    def _note_masks(self, infos: list[Any]) -> None:
        self._masks = self._ask("action_masks") if self._has_masks else [each.get("action_mask") for each in infos]

    def _for_all(self, action: Any) -> Any:
        """Another sub-environment that does not allow `action` takes the first that it does."""
        space: Any = self.action_space
        actions = [action] * self.count
        for sub_env, mask in enumerate(self._masks if isinstance(space, gymnasium.spaces.Discrete) else ()):
            if mask is not None and sub_env != self.sub_env and not mask[action - space.start]:
                actions[sub_env] = space.start + np.argmax(mask)
        room: Any = create_empty_array(space, self.count)
        return concatenate(space, actions, room)


class GymnasiumLockstep(Lockstep):
    def __init__(self, vector: Any, cost_keys: Sequence[str]) -> None:
        super().__init__(vector, vector.single_observation_space, vector.single_action_space)
        self._cost_keys = cost_keys
        # Older releases keep the mode in metadata that all vector environments of a class share.
        mode = getattr(vector.unwrapped, "autoreset_mode", None) or vector.metadata.get("autoreset_mode")
        self._resets_itself = mode is None or AutoresetMode(mode) != AutoresetMode.DISABLED

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.sub_env = seed % self.count
        separate = hasattr(self.vector.unwrapped, "env_fns")
        observations, infos = self.vector.reset(seed=[seed] * self.count if separate else seed, options=options)
        infos = self._split(infos)
        self._note_masks(infos)
        return _lane_of(observations, self.sub_env), infos[self.sub_env]

    def step(self, action: Any) -> Any:
        *outcome, infos = self.vector.step(self._for_all(action))
        if self.hidden:  # or else meters have made each cost a float
            check_not_rounded(infos, self._cost_keys, self.sub_env)
        observation, reward, terminated, truncated = (_lane_of(each, self.sub_env) for each in outcome)
        infos = self._split(infos)
        ended = np.logical_or(*outcome[2:])
        if ended.any() and not (self._resets_itself or ended[self.sub_env]):
            fresh = self._split(self.vector.reset(options={"reset_mask": ended})[1])
            infos = [new if over else old for old, new, over in zip(infos, fresh, ended, strict=True)]
        self._note_masks(infos)
        info = infos[self.sub_env]
        return info.get("final_obs", observation), reward, terminated, truncated, info.get("final_info", info)

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        vector = self.vector.unwrapped
        return list(vector.call(method, *arguments)) if hasattr(vector, "env_fns") else []

    def _split(self, infos: Any) -> list[Any]:
        return infos if isinstance(infos, list) else [info_of(infos, sub_env) for sub_env in range(self.count)]


class BaselinesLockstep(Lockstep):
    def __init__(self, vector: Any) -> None:
        super().__init__(vector, vector.observation_space, vector.action_space)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.sub_env = seed % self.count
        self.vector.seed(seed)
        self.vector.unwrapped._seeds = [seed] * self.count  # or each sub-environment would play the next episode's
        self.vector.set_options(options)
        observations = self.vector.reset()
        infos = list(self.vector.unwrapped.reset_infos)
        self._note_masks(infos)
        return _lane_of(observations, self.sub_env), infos[self.sub_env]

    def step(self, action: Any) -> Any:
        actions = self._for_all(action)
        if isinstance(actions, dict | tuple):
            actions = [_lane_of(actions, sub_env) for sub_env in range(self.count)]
        observations, rewards, ended, infos = self.vector.step(actions)
        fresh = self.vector.unwrapped.reset_infos
        info = dict(infos[self.sub_env])
        done = bool(ended[self.sub_env])
        self._note_masks([fresh[sub_env] if ended[sub_env] else infos[sub_env] for sub_env in range(self.count)])
        observation = info.pop("terminal_observation", _lane_of(observations, self.sub_env))
        late = bool(info.pop("TimeLimit.truncated", False))
        return observation, rewards[self.sub_env], done and not late, done and late, info

    def _ask(self, method: str, *arguments: Any) -> list[Any]:
        separate = hasattr(self.vector.unwrapped, "envs") or hasattr(self.vector.unwrapped, "remotes")
        return self.vector.env_method(method, *arguments) if separate else []


def _lane_of(values: Any, sub_env: int) -> Any:
    if isinstance(values, Mapping):
        return {key: _lane_of(each, sub_env) for key, each in values.items()}
    return tuple(_lane_of(each, sub_env) for each in values) if isinstance(values, tuple) else values[sub_env]


def check_not_rounded(infos: Any, cost_keys: Sequence[str], sub_env: int) -> None:
    """Gymnasium gives every sub-environment's entry the type of the first sub-environment that reports it."""
    for each in (infos, infos.get("final_info", {})) if isinstance(infos, Mapping) else ():
        for key in cost_keys:
            path = ".".join(word for word in key.split(".") if not word.isdecimal())  # a vector has one type
            owner, dot, name = (key if key in each else path).rpartition(".")
            given = each.get(f"_{key}", look_up(each, f"{owner}{dot}_{name}"))
            if (
                given is not None
                and np.asarray(look_up(each, f"{owner}{dot}{name}")).dtype.kind in "biu"
                and given[sub_env]
                and any(given[:sub_env])
            ):
                raise InputError(
                    f"its sub-environments report {key!r} as a whole number, to which a vector environment "
                    "rounds down the cost "
                    f"of the others. Report float({key}), or hand over a function that builds one"
                )


def info_of(infos: Mapping[str, Any], sub_env: int) -> dict[str, Any]:
    """Beside each key, Gymnasium has `_key`: the sub-environments that gave it."""
    flags = {f"_{key}" for key in infos}
    given = [key for key in infos if key not in flags and (f"_{key}" not in infos or infos[f"_{key}"][sub_env])]
    return {key: _entry_of(infos[key], sub_env) for key in given}


def _entry_of(value: Any, sub_env: int) -> Any:
    if isinstance(value, Mapping):
        return info_of(value, sub_env)
    return value[sub_env] if isinstance(value, list | tuple) or np.ndim(value) else value
