"""Gymnasium's interface to an environment that speaks the old Gym's, or steps with Safety-Gymnasium's six values."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
from gymnasium import spaces

from rsq.envs.gym.stack import layers
from rsq.errors import InputError

STEP = "step must return (observation, reward, terminated, truncated, info), with info a dict"


class Dialect(gymnasium.Wrapper[Any, Any, Any, Any]):
    """A cost that is the third of six values goes into `info`, as `cost_key`."""

    def __init__(self, env: Any, cost_key: str) -> None:
        super().__init__(gymnasium.Env())  # which refuses anything else
        self.env = env
        self._cost_key = cost_key
        self._values = 0
        for name in ("observation_space", "action_space"):  # Gymnasium's are passed on, as a reset may change them
            if not isinstance(space := getattr(env, name), gymnasium.Space):
                setattr(self, name, _space(space))
        self._takes_seed, self._has_seed_method = _seeding(env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        if self._has_seed_method and seed is not None:
            self.env.seed(seed)  # type: ignore[attr-defined]
        given: dict[str, Any] = {} if options is None else {"options": options}
        result: Any = self.env.reset(seed=seed, **given) if self._takes_seed else self.env.reset(**given)
        if isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping | None):
            is_observation = isinstance(self.observation_space, spaces.Tuple) and result in self.observation_space
            return (result, {}) if is_observation else (result[0], result[1] or {})
        if result is None:
            raise InputError("reset must return (observation, info)")
        return result, {}

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        values = len(result) if isinstance(result, (tuple, list)) else 0
        self._values = self._values or values
        if values != self._values or not 4 <= values <= 6 or not isinstance(result[-1], (dict, Mapping)):
            raise InputError(STEP)
        if values == 4:
            observation, reward, done, info = result
            late = bool(done and info.get("TimeLimit.truncated", False))
            return observation, reward, bool(done) and not late, late, info
        if values == 6:
            observation, reward, cost, terminated, truncated, info = result
            return observation, reward, terminated, truncated, {**info, self._cost_key: cost}
        return result

    def render(self) -> Any:
        render: Any = getattr(self.env, "render", lambda: None)
        return render(mode="rgb_array") if "mode" in parameters(render) else render()

    def close(self) -> None:
        getattr(self.env, "close", lambda: None)()


def parameters(function: Callable[..., Any]) -> set[str]:
    """The names that it takes as keywords, and "**" if it takes any."""
    try:
        every = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is compiled
        return {"**"}
    return {"**" if each.kind is each.VAR_KEYWORD else each.name for each in every}


def _seeding(env: Any) -> tuple[bool, bool]:
    """Whether a seed passes through each `reset`, and whether the old `seed` method is to be called."""
    takes, names = True, set[str]()
    for layer in layers(env):
        names = parameters(layer.reset)
        takes &= bool(names & {"seed", "**"})
        if isinstance(layer, Dialect) or not hasattr(layer, "env"):
            break
    return takes, callable(getattr(env, "seed", None)) and not (takes and "seed" in names)


def _space(space: Any) -> Any:
    """Gymnasium's twin of one of the old Gym's spaces."""
    match None if isinstance(space, gymnasium.Space) else type(space).__name__:
        case "Box":
            return spaces.Box(space.low, space.high, space.shape, space.dtype)
        case "Discrete":
            return spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Tuple":
            return spaces.Tuple([_space(each) for each in space.spaces])
        case "Dict":
            return spaces.Dict([(key, _space(each)) for key, each in space.spaces.items()])
    return space
