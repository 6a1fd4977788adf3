"""One normal distribution fitted to the samples."""

from rsq.hints import Tensor
from rsq.risk import normal
from rsq.risk.base import Estimator, estimators
from rsq.risk.frame import Frame


@estimators.register("gaussian")
class Gaussian(Estimator):
    """A normal distribution with the samples' mean and standard deviation. Smooth, but blind to skew."""

    def var(self, samples: Tensor, beta: float) -> Tensor:
        return _above_mean(samples, normal.quantile(beta))

    def cvar(self, samples: Tensor, beta: float) -> Tensor:
        return _above_mean(samples, normal.cvar(beta))

    def tail_probability(self, samples: Tensor, threshold: float | Tensor) -> Tensor:
        frame = Frame(samples, samples[..., 0])
        return normal.chance_positive(frame.mean() - frame.offset(threshold), frame.deviation()).squeeze(-1)

    def excess_of_atoms(self, atoms: Tensor) -> Tensor:
        return normal.mean_positive_part(atoms.mean(-1), normal.deviation_of(atoms)[..., 0])


def _above_mean(samples: Tensor, deviations: float) -> Tensor:
    frame = Frame(samples, samples[..., 0])
    return frame.value(frame.mean() + deviations * frame.deviation())
