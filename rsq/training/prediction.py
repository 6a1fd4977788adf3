"""What a loss is shown of a batch, computed only as far as it reads."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from rsq.losses.base import TASK, VIOLATION, Loss, Prediction
from rsq.policy.network import Outputs
from rsq.risk import Estimator


class OnDemand(Prediction):
    """Its first field holds the network's `Outputs`, so that a loss pays only for the quantiles that it reads."""

    _make: Any = Prediction._make

    def __iter__(self) -> Iterator[Any]:
        return iter((self.quantiles, *self[1:]))

    @property
    def quantiles(self: Any) -> Tensor:
        return self[0].every()

    def by_action(self: Any, rows: int) -> tuple[Tensor, Tensor]:
        few = self[0]._replace(hidden=self[0].hidden[:rows])
        first, *others = (few.quantiles(head).detach() for head in range(VIOLATION, few.shape[0]))
        return few.means(TASK), sum(others, first)


def reads_every_action(loss: Loss, estimator: Estimator, quantiles: int) -> bool:
    """Whether `loss` asks for the quantiles of all actions, which only a list has."""
    asked = []

    class Watched(Outputs):
        def every(self) -> Tensor:
            asked.append(True)
            return super().every()

    heads, count = loss.outputs(quantiles)
    weight = torch.zeros(heads * 2 * count, 1, requires_grad=True)
    outputs: Any = Watched(torch.zeros(8, 1), weight, weight[:, 0], (heads, 2, count))
    taken = outputs.of(torch.zeros(8, dtype=torch.int64))
    with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]):  # training will report it
        loss.terms(OnDemand(outputs, taken, taken.detach(), torch.zeros(8), 0.1), estimator)
    return bool(asked)
