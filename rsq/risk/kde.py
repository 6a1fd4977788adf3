"""A Gaussian kernel density estimate: the paper's estimator."""

from typing import Literal

from pydantic import PositiveFloat

from rsq.hints import Tensor
from rsq.risk import normal
from rsq.risk.base import Estimator, estimators
from rsq.risk.frame import Frame

REACH = 32.0  # bandwidths, beyond which a kernel has a mass under 1e-224
HALVINGS = 52  # from REACH to the resolution of float64


@estimators.register("kde")
class Kde(Estimator):
    """A normal kernel on each sample. Follows skew and several modes, and reaches past the worst sample."""

    bandwidth: Literal["scott", "silverman"] | PositiveFloat = "scott"
    """The kernels' width: σ·n^(-1/5) for scott, σ·(3n/4)^(-1/5) for silverman, or a number in cost units."""

    def var(self, samples: Tensor, beta: float) -> Tensor:
        """The root of CDF = `beta`. It carries no gradient."""
        frame, width = self._fit(samples.detach(), super().var(samples, beta))
        return frame.value(_root(frame.offsets, width, beta))

    def cvar(self, samples: Tensor, beta: float) -> Tensor:
        frame, width = self._fit(samples, super().var(samples, beta))
        # CVaR is stationary in the threshold, so its gradient is exact with the root held fixed.
        var = _root(frame.offsets.detach(), width.detach(), beta)
        excess = normal.mean_positive_part(frame.offsets - var, width).mean(-1, keepdim=True)
        return frame.value(var + excess / (1 - beta))

    def tail_probability(self, samples: Tensor, threshold: float | Tensor) -> Tensor:
        frame, width = self._fit(samples, samples.median(-1).values)
        return normal.chance_positive(frame.offsets - frame.offset(threshold), width).mean(-1)

    def cvar_of_atoms(self, atoms: Tensor, beta: float) -> Tensor:
        from rsq.risk import atoms as fast

        if fast.serves(atoms):
            return fast.kde(atoms, beta, *self._rule(int(atoms.shape[-1])))
        return super().cvar_of_atoms(atoms, beta)

    def excess_of_atoms(self, atoms: Tensor) -> Tensor:
        factor, fixed = self._rule(int(atoms.shape[-1]))
        return normal.mean_positive_part(atoms, factor * normal.deviation_of(atoms) + fixed).mean(-1)

    def _rule(self, count: int) -> tuple[float, float]:
        """(factor, fixed), where the bandwidth is factor·σ + fixed."""
        if isinstance(self.bandwidth, str):
            return {"scott": count, "silverman": 0.75 * count}[self.bandwidth] ** -0.2, 0.0
        return 0.0, self.bandwidth

    def _fit(self, samples: Tensor, origin: Tensor) -> tuple[Frame, Tensor]:
        """The kernels' centres and their width [..., 1], which is zero for constant samples."""
        factor, fixed = self._rule(int(samples.shape[-1]))
        frame = Frame(samples, origin, at_least=fixed)
        varies = (frame.offsets != 0).any(-1, keepdim=True)
        return frame, (factor * frame.deviation() + fixed / frame.scale) * varies


def _root(centres: Tensor, width: Tensor, beta: float) -> Tensor:
    """Bisect for the `beta` quantile [..., 1] of kernels at `centres` [..., n], whose empirical VaR is 0."""
    z = centres / width.where(width > 0, 1.0)
    root = width.new_zeros(width.shape)
    for halving in range(1, HALVINGS + 1):
        # Count the smaller tail: the larger one is 1 to rounding.
        if beta < 0.5:
            short = normal.cdf(root - z).mean(-1, keepdim=True) < beta
        else:
            short = normal.cdf(z - root).mean(-1, keepdim=True) > 1 - beta
        step = REACH / 2**halving
        root = (root + step).where(short, root - step)
    return root * width
