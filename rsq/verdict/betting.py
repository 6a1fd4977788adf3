"""Tests by betting: they hold for every distribution, and may be read after every episode.

A gambler starts with a wealth of 1, and bets on each episode at odds that are fair if a claim is true. If it is true,
the wealth ever reaches 1/δ with a chance of at most δ (Ville's inequality), and so does an average over gamblers.
Each gambler here keeps one stake, so the order of the episodes does not matter.

The bets come from Rockafellar and Uryasev's form, CVaR = min over t of t + E[(C − t)₊] / tail.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

BINS = 512  # for each factor of e in cost, so that merging moves a cost by about 0.2%

# Gamblers against "over the budget". Most money goes where most problems need it: on the highest stake, since the worst
# cost is far above the usual ones, and on a threshold of zero, since most episodes of a safe policy cost nothing.
STAKES = 0.65 ** np.arange(12)  # shares of the most that the worst cost allows
STAKE_MONEY = np.r_[0.6, 0.4 * 0.7 ** np.arange(11) / np.sum(0.7 ** np.arange(11))]
THRESHOLDS = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])  # shares of the budget
THRESHOLD_MONEY = np.r_[0.34, np.full(11, 0.06)]

# Gamblers against "within the budget". A small stake is the best one on a rare, huge cost.
LONG_SHOTS = 0.9 * 0.4 ** np.arange(14)
CELLS = np.r_[np.linspace(0, 0.9, 37), 0.92, 0.94, 0.96, 0.98, 0.99, 1]  # shares of the budget


@dataclass(frozen=True)
class Tally:
    """Episode costs in bins: `counts` episodes cost from `low` to `high`. A test reads the end that is harder."""

    low: Floats
    high: Floats
    counts: Floats

    @classmethod
    def of(cls, costs: Floats) -> Self:
        ordered = np.sort(costs)
        bins = np.floor(BINS * np.log1p(ordered / (ordered.mean() or 1)))
        _, first, counts = np.unique(bins, return_index=True, return_counts=True)
        return cls(ordered[first], ordered[first + counts - 1], counts.astype(float))

    @property
    def episodes(self) -> float:
        return float(self.counts.sum())

    def scaled(self, episodes: float) -> Self:
        """As if so many episodes had gone like these."""
        return type(self)(self.low, self.high, self.counts * episodes / self.episodes)

    def __add__(self, other: Self) -> Self:
        return type(self)(np.r_[self.low, other.low], np.r_[self.high, other.high], np.r_[self.counts, other.counts])


def evidence_within(tally: Tally, budget: float, worst: float, tail: float) -> float:
    """The logarithm of the wealth won against the claim that the CVaR is over `budget`, for costs up to `worst`.

    If it is over, then the mean of (C − t)₊ is over tail · (budget − t) for every threshold t. So a gambler may pick
    any threshold, and bet that the excess is smaller.
    """
    if worst <= budget:
        return np.inf
    shares, money = (THRESHOLDS, THRESHOLD_MONEY) if tail < 1 else (np.zeros(1), np.ones(1))
    thresholds = budget * shares[:, None]
    allowed = tail * (budget - thresholds)
    excess = (tally.high.clip(max=worst) - thresholds).clip(min=0)
    gains = (allowed - excess) / (worst - thresholds - allowed)  # [thresholds, bins], never below −1
    return float(_pooled(_log_wealth(gains, STAKES, tally.counts).ravel(), np.outer(STAKE_MONEY, money).ravel()))


def evidence_over(tally: Tally, budget: float, tail: float) -> float:
    """The logarithm of the wealth won against the claim that the CVaR is within `budget`. It needs no worst cost.

    If it is within, then the mean of (C − t)₊ is at most tail · (budget − t) for some threshold t from 0 to the budget.
    That threshold is unknown, so the range is cut into cells, and the gamblers of the poorest cell count.
    """
    if budget == 0:
        return np.inf if tally.high.any() else 0.0
    starts, ends = (CELLS[:-1], CELLS[1:]) if tail < 1 else (np.zeros(1), np.zeros(1))
    allowed = tail * (1 - starts[:, None])
    excess = (tally.low / budget - ends[:, None]).clip(min=0)
    wealth = _log_wealth(excess / allowed - 1, LONG_SHOTS, tally.counts)
    return float(_pooled(wealth, 1 / len(LONG_SHOTS)).min())


def evidence_on_shares(hits: Floats, episodes: float, shares: Floats) -> Floats:
    """The logarithm of the wealth [n] won against claims that the chances of `hits` [n] are `shares` [n] or more."""
    stakes = np.geomspace(0.999, 1e-3, 16)[:, None]
    wealth = hits * np.log1p(-stakes) + (episodes - hits) * np.log1p(stakes * shares / (1 - shares))
    return _pooled(wealth, 1 / len(stakes))


def _pooled(log_wealth: Floats, money: Any) -> Any:
    """The logarithm of what the gamblers on the first axis have in all, if they began with these shares of `money`."""
    return np.logaddexp.reduce(log_wealth + np.log(money))


def _log_wealth(gains: Floats, stakes: NDArray[Any], counts: Floats) -> Any:
    """[stakes, gamblers], for the `gains` [gamblers, bins] of a unit stake."""
    with np.errstate(divide="ignore"):  # the highest stake loses all to an episode of the worst cost
        return (np.log1p(stakes[:, None, None] * np.maximum(gains, -1)) * counts).sum(-1)
