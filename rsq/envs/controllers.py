"""A user's own controller: a function of the observation, or a class of which each episode in play has an instance."""

import copy
import functools
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.base import Batch, Integers, Step
from rsq.envs.gym.batch import cause_of
from rsq.envs.gym.dialects import parameters
from rsq.envs.spaces import Spaces
from rsq.errors import ControllerFailed, InputError
from rsq.registry import import_user_module

NAME = re.compile(r"[\w.]+:[\w.]+")


class Controller:
    """What a user gave, as `module:name` or as the thing itself. It is told `mask=` and `cost=` if it takes them."""

    def __init__(self, given: Any) -> None:
        self.source = _imported(given) if isinstance(given, str) else given
        self.name = given if isinstance(given, str) else name_of(given)
        self.is_class = isinstance(self.source, type)
        if not any("__call__" in vars(each) for each in (self.source if self.is_class else type(self.source)).__mro__):
            raise InputError(
                f"{self.name} is no controller. Give a function of the observation, or a class with a __call__ method."
            )
        self.takes = parameters(self.source.__call__ if self.is_class else self.source) & {"mask", "cost"}

    def for_episode(self, last: Any, shared: bool) -> Any:
        """What plays the next episode in the place of `last`. An object that is `shared` by several is copied."""
        if self.is_class:
            player = last if hasattr(last, "reset") else self.source()
        elif last is None:
            player = copy.deepcopy(self.source) if shared and hasattr(self.source, "reset") else self.source
        else:
            player = last
        if hasattr(player, "reset"):
            player.reset()
        return player


class Controllers:
    """A `controller` in each of `count` environments. `keys` are those of several costs."""

    def __init__(self, controller: Controller, spaces: Spaces, count: int, keys: Sequence[str]) -> None:
        self.controller = controller
        self.spaces = spaces
        self.keys = keys
        self._players: list[Any] = [None] * count
        self._decisions = [0] * count

    def reset(self, rows: Integers) -> None:
        for row in rows:
            self._decisions[row] = 0
            try:
                self._players[row] = self.controller.for_episode(self._players[row], len(self._players) > 1)
            except Exception as error:
                raise ControllerFailed(
                    f"The controller {self.controller.name} failed as an episode began: {cause_of(error)}."
                ) from error

    def act(
        self, rows: Integers, observations: NDArray[Any], masks: NDArray[Any] | None, costs: NDArray[Any]
    ) -> NDArray[np.float64]:
        """Its actions [rows, 1 + dimensions]: the discrete one, and then any continuous ones.

        `observations`, `masks` and the last step's `costs` have a line for every environment.
        """
        actions = np.empty((len(rows), 1 + self.spaces.actions.dimensions))
        for action, row in zip(actions, rows, strict=True):
            mask = None if masks is None else masks[row]
            self._decisions[row] += 1
            try:
                command = self._players[row](self.spaces.unflatten(observations[row]), **self._told(mask, costs[row]))
                action[0], action[1:] = self.spaces.actions.parse(command)
                if mask is not None and not mask[int(action[0])]:
                    raise InputError(f"the action mask forbids {command!r:.80}")
            except Exception as error:
                seen = " ".join(repr(self.spaces.unflatten(observations[row])).split())
                raise ControllerFailed(
                    f"The controller {self.controller.name} failed at step {self._decisions[row]} of an episode, "
                    f"given the observation {seen:.500}: {cause_of(error)}."
                ) from error
        return actions

    def act_in(self, batch: Batch, rows: Integers, costs: NDArray[Any]) -> NDArray[np.float64]:
        return self.act(rows, batch.observations, batch.masks if batch.masked else None, costs)

    def _told(self, mask: NDArray[Any] | None, costs: NDArray[Any]) -> dict[str, Any]:
        told: dict[str, Any] = {}
        if "mask" in self.controller.takes:
            told["mask"] = None if mask is None else mask.copy()
        if "cost" in self.controller.takes:
            told["cost"] = dict(zip(self.keys, costs.tolist(), strict=True)) if self.keys else float(costs[0])
        return told


class Controlled:
    """A `controller` that drives the episodes of a `batch`. `keys` are those of several costs."""

    def __init__(self, controller: Controller, keys: tuple[str, ...], batch: Batch) -> None:
        count = len(batch.observations)
        self.batch = batch
        self.keys = keys
        self.controllers = Controllers(controller, batch.spaces, count, keys)
        self.costs = np.zeros((count, len(keys) or 1))

    def reset(self, rows: Integers) -> None:
        self.costs[rows] = 0
        self.controllers.reset(rows)

    def act(self, rows: Integers, episodes: Any = None) -> tuple[Any, Any]:
        actions = self.controllers.act_in(self.batch, rows, self.costs)
        return actions[:, 0].astype(int), actions[:, 1:]

    def note(self, step: Step) -> None:
        self.costs = step.cost_columns(self.keys)


def is_controller(given: Any) -> bool:
    """Whether a user means a controller, and not a run folder."""
    return callable(given) or (isinstance(given, str) and bool(NAME.fullmatch(given)) and not Path(given).exists())


def name_of(source: Any) -> str:
    """`module:name` if that leads to it, and else its own name in angle brackets."""
    module = getattr(source, "__module__", None)
    name = getattr(source, "__qualname__", type(source).__name__)
    is_importable = module in sys.modules and _within(sys.modules[module], name) is source
    return f"{module}:{name}" if is_importable else f"<{name.rpartition('.')[2].strip('<>')}>"


def _imported(name: str) -> Any:
    module, _, attribute = name.rpartition(":")
    if not module:
        raise InputError(f"Name the controller as module:name, such as my_rules:Thermostat, not {name!r}.")
    if (found := _within(import_user_module(module), attribute)) is None:
        raise InputError(f"The module {module} has no controller {attribute!r}.")
    return found


def _within(module: Any, dotted: str) -> Any:
    return functools.reduce(lambda owner, name: getattr(owner, name, None), dotted.split("."), module)
