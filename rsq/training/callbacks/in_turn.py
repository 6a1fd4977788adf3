"""rsq's own callbacks as one."""

from collections.abc import Sequence
from typing import Any

from lightning import Callback


class InTurn(Callback):
    """Passes the two ends of a round on to `callbacks`, in their order.

    Lightning calls four hooks of every callback around each gradient step, though ours use none of those.
    """

    def __init__(self, callbacks: Sequence[Callback]) -> None:
        self.callbacks = callbacks

    def on_train_batch_start(self, *arguments: Any) -> None:
        for each in self.callbacks:
            each.on_train_batch_start(*arguments)

    def on_train_batch_end(self, *arguments: Any) -> None:
        for each in self.callbacks:
            each.on_train_batch_end(*arguments)
