"""A policy as a user calls it: one observation in, one action out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.controllers import Controllers
from rsq.errors import InputError
from rsq.policy.agent import Agent
from rsq.policy.ranges import unfamiliar
from rsq.policy.stepping import Arrays, Stepping, unpacked
from rsq.verdict import ROUNDING


class Policy:
    """Call it with the environment's own observation to get what `env.step` takes.

    Give it any action `mask`, and if it `needs_cost`, the `cost` of the last step. Hold each action for `action_repeat`
    steps, and call `reset` at the start of each episode. `verdict` is what was known of this very policy when it was
    loaded.
    """

    _memory: Arrays
    _latest: Arrays | None

    def __init__(self, agent: Agent, verdict: dict[str, Any]) -> None:
        self._agent = agent
        self._stepping = None if agent.defers else Stepping(agent)
        self._dtype = np.float64 if agent.inputs.dtype == torch.float64 else np.float32
        self._masked = bool(agent.masked)
        self._unmasked = np.ones((1, len(agent.spaces.actions)), bool)
        self._baseline = None
        self.verdict = verdict
        self.action_repeat: int = agent.action_repeat
        self.needs_cost = bool(agent.feedback)
        if agent.baseline and (controller := agent.baseline.controller):
            self._baseline = Controllers(controller, agent.spaces, 1, agent.constraints)
            self.needs_cost |= "cost" in controller.takes
        self.reset()

    def __call__(self, observation: Any, mask: Any = None, cost: Any = None) -> Any:
        actions = self._agent.spaces.actions
        observations = self._agent.spaces.flatten(observation)[None]
        masks = self._allowed(mask)
        costs = self._costs(cost)
        self._latest = self._arrays(observations, masks, costs)
        if self._baseline:
            suggestions = self._baseline.act([0], observations, masks, costs)
            self._latest["suggestions"] = suggestions.astype(np.float32)
        if not self._stepping:
            return actions.command(int(suggestions[0, 0]), suggestions[0, 1:])
        discrete, continuous, *memory = self._stepping.decide(self._latest)
        self._memory = dict(zip(self._memory, memory, strict=True))
        return actions.command(discrete[0], continuous[0])

    def risk(self, observation: Any, mask: Any = None, cost: Any = None) -> Any:
        """The predicted risk of the discounted violation cost from here on; NaN if none is predicted.

        With cost feedback, it is the cost that the episode is expected to have beyond its allowance. With several
        constraints, it is a dict of them by key.
        """
        observations = self._agent.spaces.flatten(observation)[None]
        if self._latest and np.array_equal(observations.astype(self._dtype), self._latest["observations"]):
            arrays: dict[str, Any] = self._latest if mask is None else self._latest | {"masks": self._allowed(mask)}
        elif self._baseline:
            raise InputError("This policy's risk depends on its baseline's action. Call policy(observation) first.")
        else:
            arrays = self._arrays(observations, self._allowed(mask), self._costs(cost))
        risks = self._agent(*unpacked({name: torch.from_numpy(each) for name, each in arrays.items()})).risk[0].tolist()
        return dict(zip(self._agent.constraints, risks, strict=True)) if self._agent.constraints else risks[0]

    def unfamiliar(self, observation: Any) -> list[str]:
        """The names of the readings that lie far outside the range that training saw, such as observation[2]."""
        ranges = self._agent.ranges
        if not ranges.known:
            raise InputError("This run was trained before rsq 0.8, which did not record its readings' ranges.")
        readings = torch.from_numpy(ranges.spaces.flatten(observation, finite=False))
        return ranges.spaces.names(unfamiliar(readings, ranges.limits()).nonzero().flatten().tolist())

    def reset(self) -> None:
        """Forget the last episode: its history, what it has cost, and all that a baseline remembers."""
        self._latest = None
        self._memory = {name: entry.numpy() for name, entry in self._agent.blank_memory(1).items()}
        if self._baseline:
            self._baseline.reset([0])

    def _arrays(self, observations: NDArray[Any], masks: NDArray[Any] | None, costs: NDArray[Any]) -> Arrays:
        return {
            "observations": observations.astype(self._dtype),
            "masks": self._unmasked if masks is None else masks,
            "costs": costs.astype(np.float32),
            **self._memory,
        }

    def _allowed(self, mask: Any) -> NDArray[Any] | None:
        if mask is None and self._masked:
            raise InputError(
                "This policy was trained with action masks, and without one it may take a forbidden action. "
                "Call it as policy(observation, mask=mask)."
            )
        if mask is None:
            return None
        if not (allowed := self._agent.spaces.actions.allowed(mask)).any():
            raise InputError("The action mask allows nothing.")
        return allowed[None]

    def _costs(self, cost: Any) -> NDArray[Any]:
        keys = self._agent.constraints
        if not self.needs_cost:
            return np.zeros((1, len(keys) or 1))
        if cost is None or (keys and not (isinstance(cost, Mapping) and cost.keys() >= set(keys))):
            cause = "was trained with cost feedback" if self._agent.feedback else "has a baseline that takes the cost"
            form = (
                f"a dict of the last step's costs, with the keys {', '.join(keys)}" if keys else "the last step's cost"
            )
            raise InputError(
                f"This policy {cause}. Call it as policy(observation, cost=c), where c is {form}. At an episode's "
                "first step a cost is 0."
            )
        return np.array([[_amount(cost[key]) for key in keys] or [_amount(cost)]])


def _amount(cost: Any) -> float:
    try:
        amount = float(np.asarray(cost).item())
    except (TypeError, ValueError):
        amount = math.nan
    if not -ROUNDING <= amount < math.inf:
        raise InputError(f"A cost must be one finite number that is not negative, not {cost!r:.80}.")
    return max(amount, 0.0)
