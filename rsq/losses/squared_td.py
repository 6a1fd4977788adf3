"""The paper's AVI: ordinary Q-learning."""

from rsq.hints import Tensor
from rsq.losses.base import Loss, Prediction, losses
from rsq.risk import Estimator


@losses.register("squared_td")
class SquaredTd(Loss):
    """The squared error of the expected cost-to-go. Ignores violations."""

    def outputs(self, quantiles: int) -> tuple[int, int]:
        return 1, 1

    def terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        return {"total": (prediction.target - prediction.taken).square().mean()}
