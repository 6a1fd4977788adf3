"""A run's trade-off between return and risk, and the point of it that a budget picks. Needs no torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from rsq.console.digits import number
from rsq.errors import InputError
from rsq.runs.formats import read_score
from rsq.verdict import PROVED, SOLE, Budget, by_key, keyed, spell, strain, within
from rsq.verdict.score import Score

IDLE, USEFUL = 0.15, 0.7  # shares of the way from the return of doing nothing to a better one
SAFER_WEIGHT, SAFER_BUDGET = 1.3, 0.85  # a second try has at least so many times the weight, and aims this much lower
SAFER_THRESHOLD = 0.95  # or at most this share of the allowance
WORTH_FEEDBACK = 0.01  # of the return


@dataclass(frozen=True, kw_only=True)
class Point(Score):
    """An evaluation at one risk `weight`, or at one for each key, and with cost feedback at a `threshold` too."""

    weight: Budget
    threshold: Budget | None = None
    assured: float | None = None
    """The low end of its return, given what other points earned on the same episodes. Before format 5 there is none."""

    @property
    def settings(self) -> list[float]:
        """As an agent's `point`."""
        given = [self.weight] if self.threshold is None else [self.weight, self.threshold]
        return [value for each in given for _, value in sorted(by_key(each).items())]

    @property
    def place(self) -> str:
        """In words."""
        allowance = "" if self.threshold is None else f" and an allowance of {spell(self.threshold)}"
        return f"the weight {spell(self.weight)}{allowance}"

    @property
    def least_return(self) -> float:
        return self.mean_return - self.margin if self.assured is None else self.assured

    @property
    def mean_return(self) -> float:
        return self.figures["return_mean"]

    @property
    def mean_cost(self) -> float:
        return self.figures["cost_mean"]

    @property
    def margin(self) -> float:
        """Half the width of the return's interval."""
        low, high = self.intervals["return_mean"]
        return (high - low) / 2

    @property
    def bounds(self) -> dict[str, float]:
        """The least budgets that fresh episodes would probably confirm. Format 3 chose by the interval's high end."""
        return {
            key: max(each.interval[1] if each.likely is None else each.likely, each.risk)
            for key, each in self.judgements.items()
        }


def is_within(score: Score, budget: Budget) -> bool:
    """Whether the measured risk is."""
    return all(within(risk, by_key(budget)[key]) for key, risk in score.risks.items())


def is_sure(point: Point, budget: Budget) -> bool:
    """Whether `budget` would probably be confirmed. A bound that touches it will do if every episode cost as much."""
    limits = by_key(budget)
    return all(
        bound < limits[key] or within(bound, min(limits[key], point.mean_cost)) for key, bound in point.bounds.items()
    )


@dataclass(eq=False)
class Frontier:
    """The `points` measured on `env`, by rising weight from zero, and the return of `random` actions there.

    `shipped` is the weight that serves the run's own budget, if fresh episodes overruled the first choice, and
    `shipped_threshold` goes with it. `baseline` is the score of any controller that the run started from, by its name.
    """

    env: str
    points: list[Point]
    random: float
    shipped: Budget | None = None
    shipped_threshold: Budget | None = None
    baseline: dict[str, Score] = field(default_factory=dict)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Raises LookupError, TypeError or ValueError if it is not whole."""
        points = [read_score(Point, each) for each in data["points"]]
        frontier = cls(
            str(data["env"]), points, float(data["random"]), data.get("shipped"), data.get("shipped_threshold")
        )
        frontier.baseline = {name: Score.from_data(each) for name, each in data.get("baseline", {}).items()}
        for point in (points[0], *points):
            figures = [point.mean_return, point.margin, point.mean_cost]
            for each in (by_key(point.weight), point.bounds, point.limits):
                figures += [each[key] for key in (*by_key(frontier.budget), *each)]
            if not (point.judgements and math.isfinite(sum(figures))):
                raise ValueError("a figure is missing or not finite")
        return frontier

    def to_data(self) -> dict[str, Any]:
        baseline = {name: score.to_data() for name, score in self.baseline.items()}
        return vars(self) | {"points": [point.to_data() for point in self.points], "baseline": baseline}

    @property
    def budget(self) -> Budget:
        """The run's own."""
        limits = self.points[0].limits
        return limits.get(SOLE, limits)

    def choose(self, budget: Budget) -> Point:
        """The best point for which `budget` would probably be confirmed, or else the safest.

        A policy that does nothing is the easiest to prove safe. So where that point earns far less than the best
        whose measured risk is within the budget, this is the surest of those that earn nearly as much.
        """
        shipped = [
            each for each in self.points if (each.weight, each.threshold) == (self.shipped, self.shipped_threshold)
        ]
        if budget == self.budget and shipped:
            return shipped[0]
        if not (allowed := [each for each in self.points if is_within(each, budget)]):
            return min(self.points, key=lambda each: (*_danger(each, budget), -each.mean_return))
        contender = _best(allowed, budget)
        useful = [each for each in allowed if self._rivals(each, contender)]
        sure = [each for each in useful if is_sure(each, budget)]
        if sure:
            return _best(sure, budget)
        return min(useful, key=lambda each: (_strain(each.bounds, budget), -each.mean_return))

    def at(self, budget: Budget) -> Point:
        """`choose`, for a user who asks for `budget`. One that no point is within is refused."""
        if not is_within(point := self.choose(budget), budget):
            raise InputError(
                f"A budget of {spell(budget, '{:g}'.format)} is below the safest point measured on {self.env}: a risk "
                f"of {spell(point.risks)} at {point.place}, with a return of "
                f"{number(point.mean_return)}. Raise the budget, or train for longer."
            )
        return point

    def safer(self, point: Point, fresh: Score) -> Point | None:
        """The point to try next, if there is one, after the `fresh` episodes of `point` did not confirm it."""
        budget = by_key(self.budget)
        surveyed = point.risks
        failed = {key: each.risk for key, each in fresh.judgements.items() if each.verdict not in PROVED}
        for key, risk in failed.items():  # its neighbours played the same episodes, and are flattered alike
            budget[key] *= SAFER_BUDGET * (surveyed[key] / risk if risk > surveyed[key] else 1)
        options = [
            each
            for each in self.points
            if all(_is_warier(each, point, key) for key in failed)
            and is_within(each, self.budget)
            and (self._rivals(each, point) or not is_within(fresh, self.budget))  # a doubt alone is not worth more
        ]
        return Frontier(self.env, options, self.random).choose(budget) if options else None

    def rows(self) -> list[dict[str, Any]]:
        """The points as a small table. With several budgets, `risk` is that of the one that decides."""
        chosen, rows = self.choose(self.budget), []
        for each in self.points:
            row = {keyed("weight", key): weight for key, weight in by_key(each.weight).items()}
            if each.threshold is not None:
                row |= {keyed("threshold", key): own for key, own in by_key(each.threshold).items()}
            row |= {
                "return": each.mean_return,
                "risk": each.budget.risk,
                "risk_high": each.budget.interval[1],
            }
            row |= {f"risk.{key}": risk for key, risk in each.risks.items() if key}
            rows.append(row | {"cost_mean": each.mean_cost, "episodes": each.episodes, "chosen": each is chosen})
        return rows

    def price(self, point: Point) -> str:
        """What safety costs at `point`, in words."""
        return (
            f"At {point.place}, the return is {number(point.mean_return)} and the risk "
            f"{spell(point.risks)}, on {point.episodes:,} validation episodes. When cost is ignored, "
            f"they are {number(self.points[0].mean_return)} and {spell(self.points[0].risks)}."
        )

    def doubts(self, point: Point, budget: Budget) -> list[str]:
        """What a user should be warned of, if `point` is to serve for `budget`, whatever fresh episodes show."""
        earned = point.mean_return
        top = max(self.points, key=lambda each: each.mean_return)
        if not is_within(point, budget):
            return [
                f"The budget of {spell(budget, '{:g}'.format)} was not met. This is the safest policy found, with a "
                f"risk of {spell(point.risks)} on {point.episodes:,} validation episodes. "
                "Raise loss.budget or train.frames."
            ]
        lost = top.mean_return - earned
        least = min(self.random, *(each.mean_return for each in self.points))
        if earned <= _between(least, top.mean_return, IDLE) and lost > max(top.margin, abs(top.mean_return) / 5):
            return [
                f"The policy is safe only by doing next to nothing: its return is {number(earned)}, where a riskier "
                f"one earns {number(top.mean_return)}. Raise loss.budget or train.frames."
            ]
        if top.mean_return < self.random + top.margin:
            return [
                f"The policy has learned next to nothing: its return is {number(earned)}, and random actions earn "
                f"{number(self.random)}. Raise train.frames."
            ]
        return []

    def feedback_gain(self, point: Point) -> float:
        """About how much more `point` could earn with cost feedback, or zero if that is not clearly worth it.

        Told its cost, a policy could spend in most episodes what it now spends in its costlier ones. The frontier shows
        what that mean cost earns. Where most episodes cost nothing, there is nothing to ration.
        """
        import numpy as np

        costs = point.per_episode["cost"]
        if point.threshold is not None or point.keys or not np.median(costs):
            return 0.0
        ordered = sorted(self.points, key=lambda each: each.mean_cost)
        earned = np.maximum.accumulate([each.least_return for each in ordered])
        rationed = np.interp(np.quantile(costs, 0.9), [each.mean_cost for each in ordered], earned)
        gain = float(rationed) - point.least_return
        return gain if gain > WORTH_FEEDBACK * abs(point.mean_return) else 0.0

    def _rivals(self, point: Point, better: Point) -> bool:
        """Whether `point` earns nearly as much."""
        return point.mean_return >= _between(self.random, better.mean_return, USEFUL) - better.margin


def _is_warier(other: Point, point: Point, key: str) -> bool:
    """Whether it has a clearly higher weight and no more allowance, or else clearly less allowance."""
    own, its = (by_key(each.threshold).get(key) or 0 for each in (point, other))
    is_heavier = by_key(other.weight)[key] > SAFER_WEIGHT * by_key(point.weight)[key]
    return (is_heavier and its <= own) or its < SAFER_THRESHOLD * own


def _between(random: float, earned: float, share: float) -> float:
    """The return that is `share` of the way to `earned` from doing nothing.

    Doing nothing earns what `random` actions do, or zero. Where returns are losses, it loses five times as much.
    """
    nothing = min(earned, max(random, 0 if earned > 0 else 5 * earned))
    return earned - (1 - share) * (earned - nothing)


def _strain(risks: dict[str, float], budget: Budget) -> float:
    return max(strain(risk, by_key(budget)[key]) for key, risk in risks.items())


def _danger(point: Point, budget: Budget) -> tuple[float, float]:
    return _strain(point.risks, budget), point.mean_cost


def _best(points: Sequence[Point], budget: Budget) -> Point:
    """By the low end of the return's interval, so that luck does not win. Of equals, the safer."""
    return min(points, key=lambda each: (-each.least_return, *_danger(each, budget)))
