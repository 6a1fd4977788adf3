"""The network for real-valued actions: an actor that proposes axes, and critics that judge each choice with them."""

import copy
from collections.abc import Callable
from typing import Any, Self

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

    def sharing(self, part: str) -> Self:
        """A network with this one's `part`, and a copy of the rest that does not learn."""
        twin = copy.deepcopy(self).requires_grad_(False)
        setattr(twin, part, getattr(self, part))
        return twin

    def propose(self, inputs: Tensor) -> Tensor:
        """Axes [batch, axes], from -1 to 1."""
        return self.actor(inputs).tanh()

    def judge(self, inputs: Tensor, axes: Tensor, most: int | None = None) -> list[Outputs]:
        """What each critic predicts, or the first `most` of them."""
        both = torch.cat([inputs, axes], -1)
        return [critic(both) for critic in list(self.critics)[:most]]
