"""Measures of the risk of an episode's cost, and what a tally of episodes proves of each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from rsq.verdict import CHANCE, ROUNDING, within
from rsq.verdict.betting import Floats, Tally, evidence_on_shares, evidence_over, evidence_within

HALVINGS = 14  # of the range in which an interval's end is sought
ATOMS = 20_000  # in which a distribution is handed to a user's own measure
LEVELS = np.r_[np.geomspace(1e-4, 0.1, 37, endpoint=False), np.linspace(0.1, 0.98, 45)]
"""Chances of a higher cost, at which a distribution is bounded."""


class Measure(Protocol):
    """A proof is false, and an end of an interval is wrong, with at most the given `chance`."""

    def of(self, costs: Floats) -> float:
        """The risk of these very episodes."""

    def tally(self, costs: Floats) -> Tally:
        """What its tests read of them."""

    def proves_within(self, tally: Tally, budget: float, worst: float, chance: float) -> bool: ...

    def proves_over(self, tally: Tally, budget: float, chance: float) -> bool: ...

    def upper(self, tally: Tally, worst: float, chance: float) -> float: ...

    def lower(self, tally: Tally, chance: float) -> float: ...


@dataclass(frozen=True)
class TailMean:
    """The mean of the worst `tail` of costs: a CVaR, or with a tail of 1 the mean."""

    tail: float

    @classmethod
    def above(cls, beta: float) -> Self:
        return cls(float(f"{1 - beta:.12g}"))  # 1 − 0.95 is a little over 0.05

    @property
    def name(self) -> str:
        return "mean" if self.tail == 1 else f"CVaR{100 * (1 - self.tail):.6g}"

    def of(self, costs: Floats) -> float:
        return float(self.of_each(costs))

    def of_each(self, costs: Floats) -> Floats:
        """Of `costs` [..., episodes], over the last axis."""
        count = costs.shape[-1]
        shares = np.diff((np.arange(count + 1) / count).clip(max=self.tail)) / self.tail
        worst = np.sort(costs)[..., ::-1][..., : np.count_nonzero(shares)]
        least = worst[..., -1]  # so that equal costs give exactly that cost
        return least + (worst - least[..., None]) @ shares[shares > 0]

    def tally(self, costs: Floats) -> Tally:
        return Tally.of(costs)

    def proves_within(self, tally: Tally, budget: float, worst: float, chance: float) -> bool:
        return within(worst, budget) or evidence_within(tally, budget, worst, self.tail) >= -math.log(chance)

    def proves_over(self, tally: Tally, budget: float, chance: float) -> bool:
        return evidence_over(tally, budget * (1 + ROUNDING), self.tail) >= -math.log(chance)

    def upper(self, tally: Tally, worst: float, chance: float) -> float:
        return _edge(lambda budget: self.proves_within(tally, budget, worst, chance), worst, 0.0)

    def lower(self, tally: Tally, chance: float) -> float:
        return _edge(lambda budget: self.proves_over(tally, budget, chance), 0.0, float(tally.high.max()))


@dataclass(frozen=True)
class Share(TailMean):
    """The share of episodes that cost more than `limit`: the mean of an outcome that is 0 or 1.

    So it needs no worst cost, and each gambler's wealth is an exact likelihood ratio of two binomial laws.
    """

    tail: float = 1.0
    limit: float = 0.0

    @property
    def name(self) -> str:
        return f"share above {self.limit:g}"

    def failures(self, costs: Floats) -> Floats:
        return (costs > self.limit * (1 + ROUNDING)).astype(float)

    def of_each(self, costs: Floats) -> Floats:
        return self.failures(costs).mean(-1)

    def tally(self, costs: Floats) -> Tally:
        return Tally.of(self.failures(costs))


@dataclass(frozen=True)
class Monotone:
    """A user's own `function` of sampled costs, which must not fall when a cost rises.

    Each quantile is bounded by bets on the share of episodes above it. The function is then given those bounds.
    """

    function: Callable[[Floats], float]

    def of(self, costs: Floats) -> float:
        return self.function(costs)

    def tally(self, costs: Floats) -> Tally:
        return Tally.of(costs)

    def proves_within(self, tally: Tally, budget: float, worst: float, chance: float) -> bool:
        return within(self.upper(tally, worst, chance), budget)

    def proves_over(self, tally: Tally, budget: float, chance: float) -> bool:
        return not within(self.lower(tally, chance), budget)

    def upper(self, tally: Tally, worst: float, chance: float) -> float:
        bounds = _quantile_bounds(tally.high, tally.counts, LEVELS, worst, chance)
        atoms = np.ceil(np.r_[0, LEVELS, 1] * ATOMS).astype(int)
        return self.function(np.repeat(np.r_[worst, bounds], np.diff(atoms)))

    def lower(self, tally: Tally, chance: float) -> float:
        bounds = -_quantile_bounds(-tally.low, tally.counts, 1 - LEVELS, 0.0, chance)
        atoms = np.floor(np.r_[0, LEVELS, 1] * ATOMS).astype(int)
        return self.function(np.repeat(np.r_[bounds, 0.0], np.diff(atoms)))


CVAR95, MEAN = TailMean(0.05), TailMean(1.0)


def measure_named(loss: Mapping[str, Any]) -> TailMean | None:
    """That of a recipe's `loss`, if it can be told without importing anything."""
    cvar = TailMean.above(loss.get("beta", 0))
    return {"cvar": cvar, "expectation": MEAN, "chance": Share(limit=loss.get("above", 0))}.get(loss["name"])


def interval_of_seen(measure: Measure, costs: Floats) -> list[float]:
    """The interval of a risk that no budget bounds. Its high end takes the largest of `costs` for the worst cost."""
    costs = np.asarray(costs, float)
    tally = measure.tally(costs)
    risk = measure.of(costs)
    worst = 1.0 if isinstance(measure, Share) else float(costs.max())
    return [min(risk, measure.lower(tally, CHANCE / 2)), max(risk, measure.upper(tally, worst, CHANCE))]


def _edge(is_proved: Callable[[float], bool], proved: float, unproved: float) -> float:
    """The budget nearest to `unproved` that is still proved, by bisection."""
    for step in range(4 * HALVINGS):
        if abs(proved - unproved) <= max(proved, unproved) / 2**HALVINGS or (step > HALVINGS and not proved):
            break
        middle = (proved + unproved) / 2
        proved, unproved = (middle, unproved) if is_proved(middle) else (proved, middle)
    return proved


def _quantile_bounds(values: Floats, counts: Floats, levels: Floats, most: float, chance: float) -> Floats:
    """For each of `levels`, a value that is passed with no more than that chance; or else `most`."""
    order = np.argsort(-values)
    above = np.cumsum(counts[order]) - counts[order]
    proved = np.zeros(len(levels), int)  # how many of the highest values are known to be passed rarely enough
    for step in reversed(range(len(values).bit_length())):
        tried = np.minimum(proved + 2**step, len(values))
        evidence = evidence_on_shares(above[tried - 1], counts.sum(), levels)
        proved = np.where(evidence >= math.log(len(levels) / chance), tried, proved)
    return np.r_[most, values[order]][proved]
