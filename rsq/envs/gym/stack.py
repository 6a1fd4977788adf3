"""An environment's stack of wrappers, and what rsq reads from it: time limits, masks and running statistics."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import gymnasium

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
    hidden = False
    """Whether its environments are out of sight, as in other processes."""
    envs: list[Any]

    def parts(self, stepped: bool) -> list[Any]:
        """Those that may be `stepped`, or else those that hold the state of the present episode."""
        return self.envs

    def timers(self) -> list[Timer]:
        """Those that are not among its layers."""
        return []

    def action_masks(self) -> Any:
        return None

    def close(self) -> None:
        for each in self.envs:
            each.close()


def is_a(thing: Any, word: str) -> bool:
    """Whether the name of one of its classes holds `word`, which tells another library's without importing it."""
    kind: Any = type(thing)
    return _is_named(kind, word)


@functools.lru_cache(1024)  # every reset asks
def _is_named(kind: Any, word: str) -> bool:
    return any(word in each.__name__ for each in kind.__mro__)


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, from the outside in."""
    yield env
    own = getattr(env, "__dict__", {})
    if is_a(env, "Wrapper"):
        within = [own[name] for name in ("env", "venv") if name in own]
    else:
        within = own.get("envs", []) if is_a(env, "Vec") or is_a(env, "Adapter") else []
    for each in within:
        yield from layers(each)


def members(env: Any, stepped: bool = False) -> list[Any]:
    """`env` and every environment that it holds, under any name. See `Adapter.parts` for `stepped`."""
    found = [env]
    for part in found:
        if isinstance(part, Adapter):
            within = part.parts(stepped)
        else:
            own = getattr(part, "__dict__", {})
            within = [each for name, each in own.items() if _is_an_environment(each, name == "env")]
            within += (
                [each for each in own.get("envs", ()) if _is_an_environment(each, True)] if is_a(part, "Vec") else []
            )
        found += [each for each in within if all(each is not other for other in found)]
    return found


def _is_an_environment(thing: Any, is_named_so: bool) -> bool:
    return hasattr(type(thing), "step") and (is_named_so or is_a(thing, "Env") or is_a(thing, "Wrapper"))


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


def bounded_actions(env: Any) -> Any:
    """Its action space. Where a wrapper such as ClipAction hides a Box's bounds, it is the one within."""
    own = env.action_space
    if not isinstance(own, gymnasium.spaces.Box) or own.is_bounded():
        return own
    within = [getattr(each, "action_space", None) for each in layers(env)]
    boxes = (each for each in within if isinstance(each, gymnasium.spaces.Box) and each.shape == own.shape)
    return next((each for each in boxes if each.is_bounded()), own)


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
        "Remove that wrapper: rsq normalises observations and rewards by itself"
    )
