"""A run's trade-off between return and risk, and the point of it that a budget picks. Needs no torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from rsq.digits import number
from rsq.errors import InputError

Point = dict[str, Any]
"""An evaluation as `rsq eval --json` gives it, with the risk `weight` that it was played at."""

IDLE, USEFUL = 0.15, 0.7  # shares of the way from the return of doing nothing to a better one


def risk_of(point: Point) -> float:
    return point["budget"]["risk"]


def bound_of(point: Point) -> float:
    """The high end of the risk's interval."""
    return max(point["budget"]["interval"][1], risk_of(point))


def is_sure(point: Point, budget: float) -> bool:
    """Whether the whole interval is within `budget`.

    An interval ends at the worst cost seen. So one that touches the budget is sure only if every episode cost the same.
    """
    return bound_of(point) < budget or (bound_of(point) == budget and math.isclose(point["cost_mean"], budget))


def return_of(point: Point) -> float:
    return point["return_mean"]


def margin_of(point: Point) -> float:
    """Half the width of the return's interval."""
    low, high = point["intervals"]["return_mean"]
    return (high - low) / 2


@dataclass(eq=False)
class Frontier:
    """The `points` measured on `env`, by rising weight from zero, and the return of `random` actions there."""

    env: str
    points: list[Point]
    random: float

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Raises LookupError, TypeError or ValueError if it is not whole."""
        frontier = cls(str(data["env"]), data["points"], float(data["random"]))
        for point in (frontier.points[0], *frontier.points):
            figures = risk_of(point), bound_of(point), return_of(point), margin_of(point), point["cost_mean"]
            if not math.isfinite(sum(figures) + point["weight"] + point["episodes"] + point["budget"]["limit"]):
                raise ValueError("a figure is not finite")
        return frontier

    @property
    def budget(self) -> float:
        """The run's own."""
        return self.points[0]["budget"]["limit"]

    def safest(self) -> Point:
        return min(self.points, key=lambda each: (risk_of(each), each["cost_mean"], -return_of(each)))

    def contender(self, budget: float) -> Point:
        """The best of the points whose measured risk is within `budget`, or else the safest."""
        within = [each for each in self.points if risk_of(each) <= budget]
        return _best(within) if within else self.safest()

    def choose(self, budget: float) -> Point:
        """The best point whose whole interval is within `budget`.

        A policy that does nothing is the easiest to prove safe. So where that point earns far less than the
        contender, this is the surest of those that earn nearly as much.
        """
        contender = self.contender(budget)
        if risk_of(contender) > budget:
            return contender
        least = self._between(return_of(contender), USEFUL) - margin_of(contender)
        useful = [each for each in self.points if risk_of(each) <= budget and return_of(each) >= least]
        sure = [each for each in useful if is_sure(each, budget)]
        return _best(sure) if sure else min(useful, key=lambda each: (bound_of(each), -return_of(each)))

    def at(self, budget: float) -> Point:
        """`choose`, for a user who asks for `budget`. One that no point is within is refused."""
        if risk_of(point := self.choose(budget)) > budget:
            raise InputError(
                f"A budget of {budget:g} is below the safest point measured on {self.env}: a risk of "
                f"{number(risk_of(point))} at the weight {point['weight']:.3g}, with a return of "
                f"{number(return_of(point))}. Raise the budget, or train for longer."
            )
        return point

    def rows(self) -> list[dict[str, Any]]:
        """The points as a small table."""
        chosen = self.choose(self.budget)
        return [
            {"weight": each["weight"], "return": return_of(each), "risk": risk_of(each), "risk_high": bound_of(each)}
            | {"cost_mean": each["cost_mean"], "episodes": each["episodes"], "chosen": each is chosen}
            for each in self.points
        ]

    def price(self, point: Point) -> str:
        """What safety costs at `point`, in words."""
        return (
            f"At the weight {point['weight']:.3g}, the return is {number(return_of(point))} and the risk "
            f"{number(risk_of(point))}, on {point['episodes']:,} validation episodes. When cost is ignored, they are "
            f"{number(return_of(self.points[0]))} and {number(risk_of(self.points[0]))}."
        )

    def doubts(self, point: Point, budget: float) -> list[str]:
        """What a user should be warned of, if `point` is to serve for `budget`."""
        earned, top = return_of(point), max(self.points, key=return_of)
        if risk_of(point) > budget:
            return [
                f"The budget of {budget:g} was not met. This is the safest policy found, with a risk of "
                f"{number(risk_of(point))} on {point['episodes']:,} validation episodes. "
                "Raise loss.budget or train.frames."
            ]
        doubts, lost = [], return_of(top) - earned
        if bound_of(point) > budget:
            doubts.append(f"The risk may be as high as {number(bound_of(point))}, which is over the budget.")
        if earned <= self._between(return_of(top), IDLE) and lost > max(margin_of(top), abs(return_of(top)) / 5):
            doubts.append(
                f"The policy is safe only by doing next to nothing: its return is {number(earned)}, where a riskier "
                f"one earns {number(return_of(top))}. Raise loss.budget or train.frames."
            )
        elif return_of(top) < self.random + margin_of(top):
            doubts.append(
                f"The policy has learned next to nothing: its return is {number(earned)}, and random actions earn "
                f"{number(self.random)}. Raise train.frames."
            )
        return doubts

    def _between(self, earned: float, share: float) -> float:
        """The return that is `share` of the way to `earned` from doing nothing.

        Doing nothing earns what random actions do, or zero. Where returns are losses, it loses five times as much.
        """
        nothing = min(earned, max(self.random, 0 if earned > 0 else 5 * earned))
        return earned - (1 - share) * (earned - nothing)


def checked(budget: Any) -> float:
    if isinstance(budget, bool) or not isinstance(budget, Real) or not 0 <= float(budget) < math.inf:
        raise InputError(f"The budget must be a number that is not negative, not {budget!r}.")
    return float(budget)


def _best(points: Sequence[Point]) -> Point:
    """By the low end of the return's interval, so that luck does not win. Of equals, the safer."""
    return max(points, key=lambda each: (return_of(each) - margin_of(each), -risk_of(each), -each["cost_mean"]))
