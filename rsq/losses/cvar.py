"""The paper's ρ-QR-AVI."""

from pydantic import Field

from rsq.hints import Tensor
from rsq.losses.base import losses
from rsq.losses.penalised import Penalised
from rsq.risk import Estimator


@losses.register("cvar")
class Cvar(Penalised):
    """Quantile regression, penalising the CVaR of the violation cost."""

    beta: float = Field(default=0.95, gt=0, lt=1)
    """The risk is the mean of the worst 1 − β of costs."""

    def risk(self, costs: Tensor, estimator: Estimator) -> Tensor:
        return estimator.cvar(costs, self.beta)

    def risk_of_atoms(self, atoms: Tensor, estimator: Estimator) -> Tensor:
        return estimator.cvar_of_atoms(atoms, self.beta)
