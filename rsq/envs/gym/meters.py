"""Costs inside a frame skip. Such a wrapper steps its environment several times, and passes on the last `info`.

A meter stands in for the `step` of each part of the environment. Where one step of a part took several of another, it
reports their summed cost. Nothing else about the stack of wrappers changes, and closing takes the meters away.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from rsq.envs.gym.costs import look_up
from rsq.envs.gym.dialects import Dialect
from rsq.envs.gym.stack import members

SINGLE_STEPPERS = {
    each.step
    for each in (
        Dialect,
        gymnasium.Wrapper,
        gymnasium.ActionWrapper,
        gymnasium.ObservationWrapper,
        gymnasium.RewardWrapper,
        gymnasium.wrappers.OrderEnforcing,
        gymnasium.wrappers.PassiveEnvChecker,
        gymnasium.wrappers.TimeLimit,
    )
}


class Meters:
    """Those of one environment, for the costs under `keys`. `sole_key` names the third of six values."""

    def __init__(self, keys: Sequence[str], sole_key: str, signed: bool) -> None:
        self.keys, self.sole_key = keys, sole_key
        self.least = 0.0 if signed else -np.inf  # so that room in one step makes up for no violation in another
        self.calls: list[dict[Meter, list[dict[str, float]]]] = []
        """For each step that is under way, the costs of the steps that it has taken so far."""
        self.fitted: list[Meter] = []

    def fit(self, env: Any) -> None:
        """Call it after each reset, which may build new parts."""
        parts = list(members(env, stepped=True))
        if any(type(part).step not in SINGLE_STEPPERS for part in parts[:-1]):
            self.fitted = [meter for meter in self.fitted if any(meter.part is part for part in parts)]
            for part in parts:
                if hasattr(part, "__dict__") and not isinstance(vars(part).get("step"), Meter):
                    self.fitted.append(Meter(self, part))

    def close(self) -> None:
        while self.fitted:
            self.fitted.pop().remove()


class Meter:
    """The `step` of a `part`."""

    def __init__(self, meters: Meters, part: Any) -> None:
        self.meters = meters
        self.part = part
        self.step = part.step
        self.was_its_own = "step" in vars(part)
        vars(part)["step"] = self

    def remove(self) -> None:
        del vars(self.part)["step"]
        if self.was_its_own:
            vars(self.part)["step"] = self.step

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        calls = self.meters.calls
        calls.append({})
        try:
            result = self.step(*arguments, **keywords)
        finally:
            inner = calls.pop()
        if hasattr(self.part, "num_envs") or not (isinstance(result, tuple | list) and isinstance(result[-1], Mapping)):
            return result
        costs = self._costs(result)
        for repeated in (steps for steps in inner.values() if len(steps) > 1):
            for key in {key for step in repeated for key in step}:  # a wrapper may have summed them already
                costs[key] = max(costs.get(key, 0.0), sum(step.get(key, 0.0) for step in repeated))
        if calls:
            calls[-1].setdefault(self, []).append(costs)
        return self._with(result, costs)

    def _costs(self, result: Any) -> dict[str, float]:
        """As floats, since a vector environment gives every sub-environment's cost the type of the first's."""
        info = {**result[-1], self.meters.sole_key: result[2]} if len(result) == 6 else result[-1]
        given = {key: np.asarray(look_up(info, key)) for key in self.meters.keys}
        numbers = {key: each for key, each in given.items() if each.size == 1 and each.dtype.kind in "biuf"}
        return {key: max(float(each.item()), self.meters.least) for key, each in numbers.items()}

    def _with(self, result: Any, costs: dict[str, float]) -> Any:
        *outcome, info = result
        if len(result) == 6 and self.meters.sole_key in costs:
            outcome[2] = costs[self.meters.sole_key]
        return (*outcome, {**info, **costs}) if costs else result
