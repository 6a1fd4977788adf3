"""The samples as they are."""

from rsq.risk.base import Estimator, estimators


@estimators.register("empirical")
class Empirical(Estimator):
    """Equal weight on each sample. Assumes nothing, and sees nothing beyond the worst sample."""
