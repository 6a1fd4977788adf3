"""A policy as a user calls it: one observation in, one action out."""

from typing import Any

import torch

from rsq.errors import InputError
from rsq.policy.agent import Agent, Decision


class Policy:
    """Call it with the environment's own observation, and any action `mask`, to get what `env.step` takes.

    Hold each action for `action_repeat` steps, and call `reset` at the start of each episode. `verdict` is what
    was known of this very policy when it was loaded.
    """

    def __init__(self, agent: Agent, verdict: dict[str, Any]) -> None:
        self._agent, self.verdict = agent, verdict
        self._latest: tuple[torch.Tensor, torch.Tensor | None, Decision] | None = None
        self.action_repeat: int = agent.action_repeat

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        readings, history = self._read(observation), self._latest[2].history if self._latest else None
        decision = self._agent(readings, history, masks=self._allowed(mask))
        self._latest = readings, history, decision
        return self._agent.spaces.actions.command(int(decision.action), decision.axes[0].numpy())

    def risk(self, observation: Any, mask: Any = None) -> Any:
        """The predicted risk of the discounted violation cost from here on; NaN if the loss predicts none.

        With several constraints, it is a dict of them by key.
        """
        readings, history, decision = self._read(observation), None, None
        if self._latest:
            acted_on, before, latest = self._latest
            again = torch.equal(readings, acted_on)  # and so it is already in the history
            history, decision = before if again else latest.history, latest if again and mask is None else None
        risks = (decision or self._agent(readings, history, masks=self._allowed(mask))).risk[0].tolist()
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
