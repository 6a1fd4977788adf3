"""Hold an environment to the worst cost that its user has declared."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Batch, Environment, Integers, Step
from rsq.errors import EnvironmentFailed, InputError

ROUNDING = 1e-6  # ten float32 costs of 0.1 come to more than 1


def capped(env: Environment, batch: Batch) -> Any:
    """`batch`, in which an episode that costs more than `env.worst_cost` is an error."""
    return batch if env.worst_cost is None else Capped(batch, env.id, env.worst_cost)


class Capped:
    """One number for `worst` holds for each of several costs."""

    def __init__(self, batch: Batch, env_id: str, worst: float | dict[str, float]) -> None:
        self._batch, self._id, self._worst = batch, env_id, worst
        self._seeds = np.zeros(len(batch.observations), np.int64)
        self._totals: dict[str, NDArray[Any]] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def reset(self, rows: Integers, seeds: Integers) -> None:
        self._batch.reset(rows, seeds)
        self._seeds[rows] = seeds
        for total in self._totals.values():
            total[rows] = 0

    def step(self, choices: NDArray[Any], axes: NDArray[Any] | None = None) -> Step:
        step = self._batch.step(choices, axes)
        costs = step.costs or {"": step.cost}
        for key, worst in (self._worst if isinstance(self._worst, dict) else dict.fromkeys(costs, self._worst)).items():
            if key not in costs:
                raise InputError(f"env.worst_cost names {key!r}, but loss.budget does not. Give both the same keys.")
            total = self._totals[key] = self._totals.get(key, 0) + costs[key]
            if total[row := total.argmax()] > worst * (1 + ROUNDING):
                raise EnvironmentFailed(
                    f"In {self._id}, the episode with seed {self._seeds[row]} reached a cost of {total[row]:g}"
                    f"{key and f' in {key!r}'}, above env.worst_cost of {worst:g}. No verdict can rest on that "
                    "bound: raise it to the most that an episode can cost, or leave it unset."
                )
        return step
