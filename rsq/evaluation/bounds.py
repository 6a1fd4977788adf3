"""Confidence bounds on the risk of an episode's cost, from a sample of costs that are not negative.

A bootstrap cannot see past the worst episode that it was given. Each upper bound here allows for one that is worse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, gammaincinv

RAREST = 0.005  # without a worst cost: the least chance of a failure that must have had its turn to show
LEAST_IN_TAIL = 20  # episodes, for the shape of the tail to show
PHANTOM, UNEVEN = 3.0, 20.0  # see `_phantom`. They hold the rates that experiments/verdicts.py measures
HARMLESS = 2  # episodes without cost that a lower bound adds, since a sample may have missed them
ATOMS = 20_000  # in which a distribution is handed to a user's own measure

Costs = NDArray[np.float64]


@dataclass(frozen=True)
class Measure:
    """The mean of the worst `tail` of costs, or else a user's `own` function of them, which must rise with each cost.

    `worst` is the most that an episode can cost, if that is known.
    """

    tail: float
    own: Callable[[Costs], float] | None = None
    worst: float | None = None

    def of(self, costs: Costs) -> float:
        ranked = np.sort(costs)[::-1]
        return self.own(costs) if self.own else self._of_steps(ranked, np.arange(1, len(costs)) / len(costs))

    def least(self, chance: float) -> int:
        """The episodes that `upper` needs, to be too low with no more than that `chance`."""
        if self.worst is not None:
            return 1
        return math.ceil(max(math.log(chance) / math.log1p(-RAREST), LEAST_IN_TAIL / self.tail - 1e-6))

    def interval(self, costs: Costs, too_high: float, too_low: float, count: int | None = None) -> list[float]:
        """The `lower` and `upper` bound, at those chances."""
        found = self.of(costs)
        return [min(found, self.lower(costs, too_high, count)), max(found, self.upper(costs, too_low, count))]

    def upper(self, costs: Costs, chance: float, count: int | None = None, caution: float = 1.0) -> float:
        """A bound that the risk exceeds with that `chance`. With `count`, as if so many episodes went like these."""
        ranked, count = np.sort(costs)[::-1], count or len(costs)
        threshold = ranked[min(int(self.tail * len(ranked) + 1e-6), len(ranked) - 1)]
        unseen = caution * _phantom(ranked, threshold, count)
        if self.own or self.worst is not None:
            values, ranks, chances = self._ranks(ranked, chance, count)
            worst = max(ranked[0], threshold + unseen if self.worst is None else self.worst)
            return self._of_steps(np.r_[worst, values], betaincinv(ranks, count + 1 - ranks, 1 - chances), True)
        if not unseen:
            return float(threshold)
        # For any threshold t, CVaR ≤ t + E[(C − t)₊] / tail (Rockafellar and Uryasev). The summed excess gets Fay and
        # Feuer's gamma interval, which for a rare failure is Poisson's exact one.
        excess = (ranked - threshold).clip(0) / unseen
        total = _gamma(count * excess.mean() + 1, count * excess.var() + 1, 1 - chance)
        return float(threshold + unseen * total / (count * self.tail))

    def lower(self, costs: Costs, chance: float, count: int | None = None) -> float:
        """A bound that the risk falls short of with that `chance`."""
        ranked, count = np.sort(costs)[::-1], count or len(costs)
        if self.own or self.worst is not None:
            values, ranks, chances = self._ranks(ranked, chance, count)
            return self._of_steps(np.r_[values, 0.0], betaincinv(ranks, count + 1 - ranks, chances))
        if not ranked[0]:
            return 0.0
        # The true VaR is one of the thresholds, so the least of their bounds is one too.
        thresholds = np.r_[ranked, 0.0][: self._reach(len(ranked)) + 1] / ranked[0]
        above, gaps = np.arange(len(thresholds)), -np.diff(thresholds, prepend=1.0)
        sums = np.cumsum(above * gaps)
        squares = np.cumsum(gaps * (2 * sums - above * gaps))
        sums, squares = (each * count / len(ranked) for each in (sums, squares))
        count += HARMLESS
        totals = _gamma(sums + 1e-300, (squares - sums**2 / count).clip(1e-300), chance)
        return float(ranked[0] * (thresholds + totals / (count * self.tail)).min())

    def _reach(self, count: int) -> int:
        """How many of the worst of `count` episodes surely span the tail."""
        return min(count, int(self.tail * count + 5 * math.sqrt(self.tail * count) + 10))

    def _ranks(self, ranked: Costs, chance: float, count: int) -> tuple[Costs, NDArray[Any], NDArray[Any]]:
        """Some of the costs, their ranks from the worst, and a share of the `chance` for each.

        Whatever the distribution, the chance of passing the k-th worst of n costs is at most Beta(k, n + 1 − k), and
        that of reaching it at least so. Ranks lie about one of its standard deviations apart.
        """
        reach = count if self.own else self._reach(count)
        ranks = np.unique(np.r_[np.arange(2, 2 * math.sqrt(reach)) ** 2 // 4, reach]).astype(int)
        shares = 1 / np.arange(1, len(ranks) + 1)
        return ranked[(ranks - 1) * len(ranked) // count], ranks, chance * shares / shares.sum()

    def _of_steps(self, values: Costs, edges: NDArray[Any], round_up: bool = False) -> float:
        """The risk of falling `values` [n], where `edges` [n − 1] are the chances of each value or a worse."""
        edges = np.r_[0.0, np.maximum.accumulate(edges), 1.0]
        if self.own:
            atoms = (np.ceil if round_up else np.floor)(edges * ATOMS).astype(int)
            return self.own(np.repeat(values, np.diff(atoms)))
        shares = np.diff(edges.clip(max=self.tail)) / self.tail
        least = values[shares > 0][-1]  # so that equal costs give exactly that cost
        return float(least + shares @ (values - least))


CVAR95 = Measure(0.05)


def _phantom(ranked: Costs, threshold: float, count: int) -> float:
    """How far above `threshold` an episode that was not seen is taken to be, given the `ranked` costs that were.

    That is a few times the largest excess, and more where a few excesses dwarf the rest, as in a heavy tail. If there
    is none, the step from the next lower cost stands in for it.
    """
    excess, below = ranked[ranked > threshold] - threshold, ranked[ranked < threshold]
    if len(excess):
        uneven = len(excess) * (excess / excess.sum()).var() * len(ranked) / count
        return float(excess[0] * (PHANTOM + UNEVEN * uneven))
    return float(PHANTOM * (threshold - below[0])) if len(below) else 0.0


def _gamma(mean: Any, variance: Any, level: float) -> Any:
    """The quantile at `level` of the gamma distribution with that mean and variance."""
    return variance / mean * gammaincinv(np.maximum(mean / variance * mean, 1e-9), level)
