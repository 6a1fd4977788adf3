"""From what a user hands over to something that builds environments, and from what that builds to Gymnasium's kind."""

import difflib
import functools
import sys
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import gymnasium

from rsq.envs.gym.arguments import is_object
from rsq.envs.gym.dialects import Dialect, parameters
from rsq.envs.gym.stack import is_a, layers
from rsq.envs.gym.vectors import from_vector
from rsq.envs.safety.ids import ALL
from rsq.errors import InputError
from rsq.registry import import_user_module

NO_LIMIT = sys.maxsize
ENFORCERS = gymnasium.wrappers.TimeLimit | gymnasium.wrappers.OrderEnforcing


class Registered:
    """Calls `gymnasium.make`, so that each wrapper is where Gymnasium puts it."""

    def __init__(self, spec: Any, cost_key: str, max_steps: int | None) -> None:
        self.spec, self.cost_key, self.max_steps = spec, cost_key, max_steps

    def __call__(self, **kwargs: Any) -> Any:
        own = kwargs.pop("max_episode_steps", None) or self.spec.max_episode_steps
        # Gymnasium's checker refuses a step of four or six values, and so do the wrappers that get a Dialect below.
        env = gymnasium.make(self.spec.id, self.max_steps or own, **kwargs | {"disable_env_checker": True})
        enforcers: list[Any] = [each for each in layers(env) if isinstance(each, ENFORCERS)]
        for each in enforcers:
            if not isinstance(each.env, ENFORCERS):
                each.env = Dialect(each.env, self.cost_key)
        if self.max_steps:  # wrappers were built for that length. The Stepper sets it again, once it has read this
            enforcers[0]._max_episode_steps = own if own and own > 0 else NO_LIMIT
        return env


def named(env_id: str, cost_key: str, max_steps: int | None) -> Any:
    """What an id stands for: a registered environment, or a class, function or object in a module."""
    if env_id.startswith("<"):
        raise InputError(f"The environment {env_id} was passed from Python. Pass it again, or name one as module:Id.")
    module, _, name = env_id.rpartition(":")
    try:
        found = functools.reduce(getattr, name.split("."), import_user_module(module)) if module else None
    except AttributeError:
        found = None
    found = found if callable(found) or hasattr(found, "step") else None
    spec = _spec_of(name)
    if spec and (found is None or spec.entry_point is found or _home(spec.entry_point) == module):
        return Registered(spec, cost_key, max_steps)
    if found is not None:
        return found
    inside = [key for key, each in vars(sys.modules[module]).items() if callable(each)] if module else []
    known = {each.lower(): each for each in (*gymnasium.registry, "arena", *ALL, *inside)}
    near = difflib.get_close_matches(name.lower(), known, n=1)
    raise InputError(
        f"env.id: no environment {name!r} is registered{f', or defined in {module}' if module else ''}. "
        + (f"Did you mean {known[near[0]]!r}? " if near else "")
        + "For your own, write my_module:MyClass, or call gymnasium.register in a module and write my_module:MyEnv-v0."
    )


def _spec_of(name: str) -> Any:
    """In any case of letters. Without a version, it is the latest."""
    versions = [each for key, each in gymnasium.registry.items() if name.lower() in _spellings(key, each)]
    return gymnasium.registry.get(name) or max(versions, key=lambda each: each.version or 0, default=None)


def _spellings(key: str, spec: Any) -> tuple[str, str]:
    return key.lower(), key.removesuffix(f"-v{spec.version}").lower()


def _home(entry_point: Any) -> str | None:
    return entry_point.partition(":")[0] if isinstance(entry_point, str) else getattr(entry_point, "__module__", None)


def is_harmless(source: Any) -> bool:
    """Whether a stranger's run may name it: an environment, or a function of the user's own, but no library's."""
    if isinstance(source, Registered) or (hasattr(source, "step") and hasattr(source, "reset")):
        return True
    return isinstance(source, FunctionType) and not _is_installed(source.__module__.partition(".")[0])


def _is_installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__dict__", {}).get("__file__") or ""
    return package in {"rsq", *sys.stdlib_module_names} or "site-packages" in file or "dist-packages" in file


def accepts(source: Any, name: str) -> bool:
    """Whether `source` has an argument `name`."""
    if isinstance(source, Registered):
        maker = source.spec.entry_point
        maker = gymnasium.envs.registration.load_env_creator(maker) if isinstance(maker, str) else maker
        return name == "max_episode_steps" or accepts(maker, name)
    return not is_object(source) and bool(parameters(source) & {name, "**"})


def takes(source: Any, name: str) -> bool:
    """Whether `source` has an argument `name`, which no registration or `functools.partial` has set."""
    maker = source.spec.entry_point if isinstance(source, Registered) else source
    already_set = {*(source.spec.kwargs if isinstance(source, Registered) else ())}
    already_set |= {*(maker.keywords if isinstance(maker, functools.partial) else ())}
    return name not in already_set and accepts(source, name)


def adapted(env: Any, cost_keys: Sequence[str]) -> Any:
    """A vector or TorchRL environment as a single one of Gymnasium's. Any other is left as it is."""
    if is_a(env, "EnvBase") and hasattr(env, "full_action_spec"):
        from rsq.envs.gym.tensors import FromTorchRL

        return FromTorchRL(env, cost_keys)
    if hasattr(env, "num_envs") and (hasattr(env, "single_action_space") or is_a(env, "VecEnv")):
        return from_vector(env, cost_keys)
    if missing := [name for name in ("observation_space", "action_space", "reset", "step") if not hasattr(env, name)]:
        raise InputError(f"it gave {env!r}, which is not a Gymnasium environment: it has no {missing[0]}")
    return env
