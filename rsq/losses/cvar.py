"""The paper's ρ-QR-AVI."""

from typing import Literal

from pydantic import Field

from rsq.hints import Tensor
from rsq.losses.base import Values, losses
from rsq.losses.penalised import Penalised
from rsq.risk import Estimator


@losses.register("cvar")
class Cvar(Penalised):
    """Quantile regression, penalising the CVaR of the violation cost."""

    beta: float = Field(default=0.95, gt=0, lt=1)
    """The risk is the mean of the worst 1 − β of costs."""
    excess: Literal["critic", "estimator"] = "critic"
    """With cost feedback: the `critic` predicts the expected excess, or the `estimator` takes it from the quantiles."""

    def risk(self, costs: Tensor, estimator: Estimator) -> Tensor:
        return estimator.cvar(costs, self.beta)

    def risk_of_atoms(self, atoms: Tensor, estimator: Estimator) -> Tensor:
        return estimator.cvar_of_atoms(atoms, self.beta)

    def charge(self, costs: Tensor, allowances: Tensor | None = None, ends: Tensor | None = None) -> Tensor:
        """For the estimator, what is left over counts as negative, so the sum is cost-to-go less allowance."""
        charged = super().charge(costs, allowances)
        if self.excess == "critic" or allowances is None or ends is None:
            return charged
        return (costs - allowances).where(ends, charged)

    def is_positive(self, of_excess: bool) -> bool:
        return self.excess == "critic" if of_excess else self.positive

    def expected_excess(self, values: Values, head: int, estimator: Estimator) -> Tensor:
        if self.excess == "critic":
            return super().expected_excess(values, head, estimator)
        return estimator.excess_of_atoms(values.quantiles(head))
