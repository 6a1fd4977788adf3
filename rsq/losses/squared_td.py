"""The paper's AVI: ordinary Q-learning."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rsq.losses.base import Loss, Prediction, losses

if TYPE_CHECKING:
    from torch import Tensor

    from rsq.risk import Estimator


@losses.register("squared_td")
class SquaredTd(Loss):
    """The squared error of the expected cost-to-go. Ignores violations."""

    def outputs(self, quantiles: int) -> tuple[int, int]:
        return 1, 1

    def terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        return {"total": (prediction.target - prediction.taken).square().mean()}
