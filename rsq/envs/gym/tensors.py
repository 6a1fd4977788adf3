"""A TorchRL environment as Gymnasium's."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torchrl import data
from torchrl.envs import FrameSkipTransform, StepCounter, TransformedEnv

from rsq.envs.gym.stack import Adapter, Timer, is_a, refuse_statistics
from rsq.envs.gym.vectors import check_not_rounded, info_of
from rsq.errors import InputError

BOOKKEEPING = ("action_mask", "episode_reward", "info", "is_init", "step_count")


class FromTorchRL(Adapter):
    """Each entry of its output is in `info`. Those of its observation spec, costs apart, are the observation.

    Of a batch, all sub-environments get the episode's seed and actions, and the seed picks one.
    """

    def __init__(self, env: Any, cost_keys: Sequence[str]) -> None:
        self.torchrl = env
        self.alone = len(env.batch_size) > 0
        self.shape = tuple(env.batch_size)
        is_transformed = isinstance(env, TransformedEnv)
        self._base, self._transforms = (env.base_env, [*env.transform.modules()]) if is_transformed else (env, [])
        self.envs = [self._base._env] if is_a(self._base, "GymWrapper") else []
        if running := [each for each in self._transforms if is_a(each, "VecNorm") and not each.frozen]:
            refuse_statistics(type(running[0]).__name__)
        first = (0,) * len(self.shape)
        seen, acts = (spec[first] if first else spec for spec in (env.full_observation_spec, env.full_action_spec))
        self._seen = _bare(seen, {*BOOKKEEPING, *cost_keys})
        self._acts = _bare(acts, set())
        self.observation_space = _space(self._seen[1])
        self.action_space = _space(self._acts[1])
        self._info: dict[str, Any] = {}
        self._cost_keys = cost_keys
        self.hidden = is_a(self._base, "BatchedEnvBase")
        self._skips = any(isinstance(each, FrameSkipTransform) for each in self._transforms)

    def parts(self, stepped: bool) -> list[Any]:
        if stepped or self.hidden:
            return self.envs
        own = [each for each in self._transforms if not type(each).__module__.startswith(("torch.", "torchrl."))]
        return [*(self.envs or [self._base]), *own]

    def timers(self) -> list[Timer]:
        return [
            Timer(each, "max_steps") for each in self._transforms if isinstance(each, StepCounter) and each.max_steps
        ]

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        if options:
            raise InputError("a TorchRL environment takes no env.reset_options")
        self.sub_env = tuple(map(int, np.unravel_index(seed % int(np.prod(self.shape)), self.shape)))
        self.torchrl.set_seed(seed, static_seed=True)
        if self.envs:  # TorchRL's reset passes no seed, and so plays the episode after the seed's
            self._state = self._call(self.torchrl.reset, seed=seed)
        else:
            self._state = self._call(self.torchrl.reset)
        return self._read(self._state)

    def step(self, action: Any) -> Any:
        path, spec = self._acts
        command = _encoded(spec, action)
        command = command.expand(*self.shape, *command.shape).clone() if self.shape else command
        state = self._state.set(path, command) if path else self._state.update(command)
        with self._summing_skipped_costs() as skipped:
            stepped = self._call(self.torchrl.step, state)
        after = stepped["next"][self.sub_env] if self.shape else stepped["next"]
        observation, info = self._read(stepped["next"])
        info |= {key: max(total, float(np.max(info.get(key, 0)))) for key, total in skipped.items()}
        if self.shape and hasattr(self.envs[0] if self.envs else None, "parent_pipes"):
            check_not_rounded(self._info, self._cost_keys, self.sub_env[0])
        done = bool(after["done"].any())
        terminated = bool(after.get("terminated", after["done"]).any())
        self._state = self.torchrl.step_mdp(stepped)
        if self.shape and not done:
            self._state = self.torchrl.maybe_reset(self._state)
        rewards = self.torchrl.reward_keys
        reward = after["reward" if "reward" in rewards else rewards[0]].numpy(force=True)
        return observation, reward, terminated, done and not terminated, info

    def close(self) -> None:
        self.torchrl.close(raise_if_closed=False)

    @contextlib.contextmanager
    def _summing_skipped_costs(self) -> Iterator[dict[str, float]]:
        """TorchRL's frame skip calls `_step` again and again, and keeps the last output."""
        totals: dict[str, float] = {}
        if not self._skips:
            yield totals
            return
        step = self._base._step

        def summing(state: Any) -> Any:
            output = step(state)
            for key, cost in self._entries(output[self.sub_env] if self.shape else output).items():
                if key in self._cost_keys:
                    totals[key] = totals.get(key, 0.0) + float(cost.item())
            return output

        vars(self._base)["_step"] = summing
        try:
            yield totals
        finally:
            del vars(self._base)["_step"]

    def _entries(self, output: Any) -> dict[str, Any]:
        items = output.items(True, True)
        return {key if isinstance(key, str) else key[-1]: each.numpy(force=True) for key, each in items}

    def _call(self, method: Any, *arguments: Any, **keywords: Any) -> Any:
        """It notes the `info` of a Gymnasium environment within, which TorchRL drops."""
        readers = self._base.info_dict_reader if self.envs else []
        self._info = {}
        readers.insert(0, note := lambda info, _: self._info.update(info))
        try:
            with torch.no_grad():
                return method(*arguments, **keywords)
        finally:
            readers.remove(note)

    def _read(self, output: Any) -> tuple[Any, dict[str, Any]]:
        output = output[self.sub_env] if self.shape else output
        path, spec = self._seen
        info = self._entries(output)
        within = info_of(self._info, self.sub_env[0]) if self.shape else self._info
        # A vector environment that has reset itself keeps the step's own info apart.
        return _decoded(spec, output[path] if path else output), within | info | within.get("final_info", {})


def _bare(spec: Any, without: set[str]) -> tuple[Any, Any]:
    """The key and spec of a Composite's only entry, or else no key and a Composite of them all."""
    keys = [key for key in spec.keys(True, True) if without.isdisjoint([key] if isinstance(key, str) else key)]
    if not keys:
        raise InputError("its TorchRL specs name no observation, or no action")
    return (keys[0], spec[keys[0]]) if len(keys) == 1 else ((), data.Composite({key: spec[key] for key in keys}))


def _space(spec: Any) -> Any:
    if isinstance(spec, data.Composite):
        return spaces.Dict({key: _space(each) for key, each in spec.items()})
    if isinstance(spec, data.MultiOneHot | data.MultiCategorical):
        return spaces.MultiDiscrete(np.asarray(spec.nvec))
    if isinstance(spec, data.Binary):
        return spaces.MultiBinary(tuple(spec.shape))
    if isinstance(spec, data.OneHot | data.Categorical):
        shape = spec.shape[:-1] if isinstance(spec, data.OneHot) else spec.shape
        return spaces.Discrete(spec.n) if shape.numel() == 1 else spaces.MultiDiscrete(np.full(shape, spec.n))
    if not isinstance(spec, data.Bounded | data.Unbounded):
        raise InputError(f"its TorchRL spec {type(spec).__name__} is not supported. Leave it out with ExcludeTransform")
    dtype = torch.zeros(0, dtype=spec.dtype).numpy().dtype
    if isinstance(spec, data.Unbounded) and spec.dtype.is_floating_point:
        return spaces.Box(-np.inf, np.inf, tuple(spec.shape), dtype.type)
    low, high = (each.expand(spec.shape).numpy(force=True) for each in (spec.space.low, spec.space.high))
    return spaces.Box(low, high, tuple(spec.shape), dtype.type)


def _decoded(spec: Any, value: Any) -> Any:
    if isinstance(spec, data.Composite):
        return {key: _decoded(each, value[key]) for key, each in spec.items()}
    value = spec.to_categorical(value, safe=False) if isinstance(spec, data.OneHot) else value
    is_one = isinstance(spec, data.OneHot | data.Categorical) and value.numel() == 1
    is_discrete = is_one and not isinstance(spec, data.Binary | data.MultiOneHot | data.MultiCategorical)
    return int(value) if is_discrete else value.numpy(force=True)


def _encoded(spec: Any, action: Any) -> Any:
    if isinstance(spec, data.Composite):
        return spec.zero().update({key: _encoded(each, action[key]) for key, each in spec.items()})
    value = torch.as_tensor(action)
    if isinstance(spec, data.MultiOneHot):
        value = torch.cat([torch.nn.functional.one_hot(each, n) for each, n in zip(value, spec.nvec, strict=True)])
    elif isinstance(spec, data.OneHot):
        value = torch.nn.functional.one_hot(value, spec.n)
    return value.reshape(spec.shape).to(spec.device, spec.dtype)
