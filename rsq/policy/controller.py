"""A policy as a user calls it: one observation in, one action out."""

from typing import Any, NamedTuple

import torch

from rsq.errors import InputError
from rsq.policy.agent import Agent, Decision
from rsq.policy.memory import Memory


class _Moment(NamedTuple):
    """A decision, and what it was made of."""

    observations: torch.Tensor
    memory: Memory | None
    decision: Decision


class Policy:
    """Call it with the environment's own observation, and any action `mask`, to get what `env.step` takes.

    Hold each action for `action_repeat` steps, and call `reset` at the start of each episode. `verdict` is what
    was known of this very policy when it was loaded.
    """

    def __init__(self, agent: Agent, verdict: dict[str, Any]) -> None:
        self._agent, self.verdict = agent, verdict
        self._latest: _Moment | None = None
        self.action_repeat: int = agent.action_repeat

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        observations = self._read(observation)
        memory = self._latest.decision.memory if self._latest else None
        decision = self._agent(observations, memory, masks=self._allowed(mask))
        self._latest = _Moment(observations, memory, decision)
        return self._agent.spaces.actions.command(int(decision.action), decision.continuous[0].numpy())

    def risk(self, observation: Any, mask: Any = None) -> Any:
        """The predicted risk of the discounted violation cost from here on; NaN if the loss predicts none.

        With several constraints, it is a dict of them by key.
        """
        observations = self._read(observation)
        latest = self._latest
        if latest and torch.equal(observations, latest.observations):  # it has just acted on this observation
            is_same = mask is None
            decision = (
                latest.decision if is_same else self._agent(observations, latest.memory, masks=self._allowed(mask))
            )
        else:
            decision = self._agent(observations, latest.decision.memory if latest else None, masks=self._allowed(mask))
        risks = decision.risk[0].tolist()
        return dict(zip(self._agent.constraints, risks, strict=True)) if self._agent.constraints else risks[0]

    def reset(self) -> None:
        """Forget the last episode, which a policy with `env.history` remembers."""
        self._latest = None

    def _read(self, observation: Any) -> torch.Tensor:
        return torch.tensor(self._agent.spaces.flatten(observation))[None]

    def _allowed(self, mask: Any) -> torch.Tensor | None:
        if mask is None and self._agent.masked:
            raise InputError(
                "This policy was trained with action masks, and without one it may take a forbidden action. "
                "Call it as policy(observation, mask=mask)."
            )
        if mask is None:
            return None
        if not (allowed := self._agent.spaces.actions.allowed(mask)).any():
            raise InputError("The action mask allows nothing.")
        return torch.from_numpy(allowed)[None]
