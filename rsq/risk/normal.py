"""Closed forms for the normal distribution. A deviation of zero stands for a point mass."""

import math

from rsq.hints import Tensor
from rsq.system.exporting import EXPORTING


def quantile(beta: float) -> float:
    """VaR of the standard normal distribution."""
    from statistics import NormalDist

    return NormalDist().inv_cdf(beta)


def cvar(beta: float) -> float:
    """CVaR of the standard normal distribution."""
    return math.exp(-(quantile(beta) ** 2) / 2) / math.sqrt(math.tau) / (1 - beta)


def cdf(z: Tensor) -> Tensor:
    """Φ(z), through erfc to keep its relative precision far below the mean."""
    scaled = z * -math.sqrt(0.5)
    return (1 - scaled.erf() if EXPORTING.get() else scaled.erfc()) / 2  # ONNX has no erfc


def chance_positive(mean: Tensor, deviation: Tensor) -> Tensor:
    """P(X > 0) for X ~ N(mean, deviation²)."""
    return cdf(_standardise(mean, deviation)).where(deviation > 0, (mean > 0).to(mean.dtype))


def mean_positive_part(mean: Tensor, deviation: Tensor) -> Tensor:
    """E[X₊] for X ~ N(mean, deviation²)."""
    density = (_standardise(mean, deviation).square() / -2).exp() / math.sqrt(math.tau)
    return mean * chance_positive(mean, deviation) + deviation * density


def deviation_of(atoms: Tensor) -> Tensor:
    """[..., 1], of samples [..., n]. It is never quite zero, where it would have no gradient."""
    return (atoms.var(-1, keepdim=True) + 1e-12).sqrt()


def _standardise(mean: Tensor, deviation: Tensor) -> Tensor:
    return mean / deviation.where(deviation > 0, 1.0)
