"""The network for real-valued actions: an actor that proposes axes, and critics that evaluate each choice with them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from rsq.policy.network import Outputs, QuantileNetwork, torso


class ActorCritic(nn.Module):
    """Each has a torso of its own from `build`. The actor starts at the middle of every axis."""

    def __init__(
        self,
        build: Callable[[int], Any],
        inputs: int,
        shape: tuple[int, int, int],
        dueling: bool,
        axes: int,
        critics: int,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.critics = nn.ModuleList(QuantileNetwork(build, inputs + axes, shape, dueling) for _ in range(critics))
        body, width = torso(build, inputs)
        self.actor = nn.Sequential(body, last := nn.Linear(width, axes))
        for parameter in last.parameters():
            nn.init.zeros_(parameter)

    def propose(self, inputs: Tensor) -> Tensor:
        """Axes [batch, axes], from -1 to 1."""
        return self.actor(inputs).tanh()

    def evaluate(self, inputs: Tensor, axes: Tensor, most: int | None = None) -> list[Outputs]:
        """What each critic predicts, or the first `most` of them."""
        both = torch.cat([inputs, axes], -1)
        return [critic(both) for critic in list(self.critics)[:most]]
