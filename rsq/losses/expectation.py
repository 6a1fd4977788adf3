"""The paper's E-QR-AVI."""

from rsq.hints import Tensor
from rsq.losses.base import losses
from rsq.losses.penalised import Penalised
from rsq.risk import Estimator


@losses.register("expectation")
class Expectation(Penalised):
    """Quantile regression, penalising the mean violation cost."""

    def risk(self, costs: Tensor, estimator: Estimator) -> Tensor:
        return estimator.mean(costs)

    def risk_of_atoms(self, atoms: Tensor, estimator: Estimator) -> Tensor:
        return atoms.mean(-1)
