"""What a loss is shown of a batch, computed only as far as it reads."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from rsq.losses.base import TASK, VIOLATION, Prediction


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
