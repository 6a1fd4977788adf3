"""The risk weight's rise. A policy that is cautious from the start learns to stand still."""

from collections.abc import Callable
from typing import Any

from lightning import Callback
from torch import Tensor


class Ramp(Callback):
    """Before each round, sets the agent's risk `weight` to a `share` of its `full` value."""

    def __init__(self, weight: Tensor, share: Callable[[], float], full: Callable[[], float]) -> None:
        self.weight, self.share, self.full = weight, share, full

    def on_train_batch_start(self, *_: Any) -> None:
        self.weight.fill_(self.full() * self.share())
