"""Exploration that travels: temporally extended ε-greedy (Dabney, Ostrovski and Barreto, 2021)."""

import torch
from tensordict import TensorDictBase
from torchrl.data import TensorSpec
from torchrl.modules import EGreedyModule


class Exploration(EGreedyModule):
    """ε-greedy. If `persistent`, a random action lasts n or more decisions with chance 1/n, until the round ends.

    Independent random steps mostly undo each other, and so never find a goal at the far end of a corridor.
    """

    def __init__(self, spec: TensorSpec, persistent: bool) -> None:
        super().__init__(spec)
        self.persistent = persistent
        self.start_round(1.0)

    def start_round(self, epsilon: float) -> None:
        """Nothing carries over from the round before, so a checkpoint has nothing to save."""
        self.eps.fill_(epsilon)
        self.last = self.age = torch.zeros((), dtype=torch.int64)

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        tensordict = super().forward(tensordict)
        if self.persistent:
            goes_on = torch.rand(tensordict.shape) < self.age / (self.age + 1)
            self.last = tensordict["action"] = self.last.where(goes_on, tensordict["action"])
            self.age = torch.where(goes_on, self.age + 1, self.last != tensordict["greedy"])
        return tensordict
