"""The network for continuous actions, as in TD3: a deterministic actor, and quantile critics of what it proposes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from rsq.policy.network import Outputs, QuantileNetwork, torso


class ActorCritic(nn.Module):
    """Each has a torso of its own from `build`. The actor starts at the middle of every dimension."""

    def __init__(
        self,
        build: Callable[[int], Any],
        inputs: int,
        shape: tuple[int, int, int],
        dueling: bool,
        dimensions: int,
        critics: int,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.critics = nn.ModuleList(
            QuantileNetwork(build, inputs + dimensions, shape, dueling) for _ in range(critics)
        )
        body, width = torso(build, inputs)
        self.actor = nn.Sequential(body, last := nn.Linear(width, dimensions))
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def propose(self, inputs: Tensor) -> Tensor:
        """Continuous actions [batch, dimensions], from -1 to 1."""
        return self.actor(inputs).tanh()

    def evaluate(self, inputs: Tensor, continuous: Tensor, most: int | None = None) -> list[Outputs]:
        """What each critic predicts, or the first `most` of them."""
        both = torch.cat([inputs, continuous], -1)
        return [critic(both) for critic in list(self.critics)[:most]]
