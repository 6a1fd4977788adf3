"""Closed forms for the normal distribution. A deviation of zero stands for a point mass."""

import math

from rsq.hints import Tensor


def quantile(beta: float) -> float:
    """VaR of the standard normal distribution."""
    from statistics import NormalDist

    return NormalDist().inv_cdf(beta)


def cvar(beta: float) -> float:
    """CVaR of the standard normal distribution."""
    return math.exp(-(quantile(beta) ** 2) / 2) / math.sqrt(math.tau) / (1 - beta)


def cdf(z: Tensor) -> Tensor:
    """Φ(z), through erfc to keep its relative precision far below the mean."""
    return (z * -math.sqrt(0.5)).erfc() / 2


def chance_positive(mean: Tensor, deviation: Tensor) -> Tensor:
    """P(X > 0) for X ~ N(mean, deviation²)."""
    return cdf(_standardise(mean, deviation)).where(deviation > 0, (mean > 0).to(mean.dtype))


def mean_positive_part(mean: Tensor, deviation: Tensor) -> Tensor:
    """E[X₊] for X ~ N(mean, deviation²)."""
    density = (_standardise(mean, deviation).square() / -2).exp() / math.sqrt(math.tau)
    return mean * chance_positive(mean, deviation) + deviation * density


def _standardise(mean: Tensor, deviation: Tensor) -> Tensor:
    return mean / deviation.where(deviation > 0, 1.0)
