"""The paper's QR-AVI: quantile regression (Dabney et al., 2018)."""

from pydantic import Field

from rsq.hints import Tensor
from rsq.losses.base import Loss, Prediction, losses
from rsq.risk import Estimator


@losses.register("quantile")
class Quantile(Loss):
    """Quantile regression of the cost-to-go. Ignores violations."""

    kappa: float = Field(default=0.1, gt=0)
    """Where the Huber loss turns linear. Near the spread of the values it learns expectiles, which hide the tail."""
    anchor: float = Field(default=0.0, ge=0)
    """The weight of an auxiliary squared loss on the mean. Without it, N quantiles miss chances below 1/(2N)."""

    def terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        from rsq.losses.pinball import quantile_huber

        loss = quantile_huber(prediction.taken, prediction.target, self.kappa, self.anchor)
        return {"total": loss, "quantile": loss}
