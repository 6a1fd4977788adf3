"""The paper's E-QR-AVI."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rsq.losses.base import losses
from rsq.losses.penalised import Penalised

if TYPE_CHECKING:
    from torch import Tensor

    from rsq.risk import Estimator


@losses.register("expectation")
class Expectation(Penalised):
    """Quantile regression, penalising the mean violation cost."""

    def risk(self, costs: Tensor, estimator: Estimator) -> Tensor:
        return estimator.mean(costs)

    def risk_of_atoms(self, atoms: Tensor, estimator: Estimator) -> Tensor:
        return atoms.mean(-1)
