"""The network for continuous actions, as in TD3: a deterministic actor, and quantile critics of what it proposes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from rsq.policy.network import Outputs, QuantileNetwork, torso

INSIDE = 0.98  # a suggestion is drawn in from the bounds, where tanh has no gradient


class ActorCritic(nn.Module):
    """The actor has a torso of its own from `build`, and starts at the middle of every dimension.

    If it is `residual`, it starts at the action that its last inputs suggest, and learns a correction to that.
    """

    def __init__(
        self, critics: list[QuantileNetwork], build: Callable[[int], Any], inputs: int, dimensions: int, residual: bool
    ) -> None:
        super().__init__()
        self.shape = critics[0].shape
        self.suggested = dimensions if residual else 0
        self.critics = nn.ModuleList(critics)
        body, width = torso(build, inputs)
        self.actor = nn.Sequential(body, last := nn.Linear(width, dimensions))
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def propose(self, inputs: Tensor) -> Tensor:
        """Continuous actions [batch, dimensions], from -1 to 1."""
        return self.unsquashed(inputs).tanh()

    def unsquashed(self, inputs: Tensor) -> Tensor:
        if not self.suggested:
            return self.actor(inputs)
        suggestion = self.suggestion(inputs)
        return self.actor(inputs) + ((1 + suggestion) / (1 - suggestion)).log() / 2  # its inverse tanh

    def suggestion(self, inputs: Tensor) -> Tensor:
        return inputs[:, -self.suggested :].clamp(-INSIDE, INSIDE)

    def evaluate(self, inputs: Tensor, continuous: Tensor, most: int | None = None) -> list[Outputs]:
        """What each critic predicts, or the first `most` of them."""
        both = torch.cat([inputs, continuous], -1)
        return [critic(both) for critic in list(self.critics)[:most]]
