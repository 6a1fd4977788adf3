"""A run's trade-off between return and risk, and the point of it that a budget picks. Needs no torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from rsq.digits import number
from rsq.errors import InputError
from rsq.verdict import PROVED, SOLE, Budget, Score, by_key, judgements, keyed, spell, strain, within

Point = dict[str, Any]
"""An evaluation as `rsq eval --json` gives it, with the risk `weight` that it was played at, or one for each key."""

IDLE, USEFUL = 0.15, 0.7  # shares of the way from the return of doing nothing to a better one
SAFER_WEIGHT, SAFER_BUDGET = 1.3, 0.85  # a second try has at least so many times the weight, and aims this much lower


def each_of(point: Point, name: str) -> dict[str, Any]:
    """That entry of each of the point's judgements."""
    return {key: each[name] for key, each in judgements(point).items()}


def bounds_of(point: Point) -> dict[str, float]:
    """The least budgets that fresh episodes would probably confirm. Format 3 chose by the interval's high end."""
    return {key: max(each.get("likely", each["interval"][1]), each["risk"]) for key, each in judgements(point).items()}


def is_within(point: Point, budget: Budget) -> bool:
    """Whether the measured risk is."""
    return all(within(risk, by_key(budget)[key]) for key, risk in each_of(point, "risk").items())


def is_sure(point: Point, budget: Budget) -> bool:
    """Whether `budget` would probably be confirmed. A bound that touches it will do if every episode cost as much."""
    bounds, limits = bounds_of(point), by_key(budget)
    return all(
        bound < limits[key] or within(bound, min(limits[key], point["cost_mean"])) for key, bound in bounds.items()
    )


def return_of(point: Point) -> float:
    return point["return_mean"]


def margin_of(point: Point) -> float:
    """Half the width of the return's interval."""
    low, high = point["intervals"]["return_mean"]
    return (high - low) / 2


def weights_of(point: Point) -> list[float]:
    """In the order of an agent's constraints."""
    return [weight for _, weight in sorted(by_key(point["weight"]).items())]


@dataclass(eq=False)
class Frontier:
    """The `points` measured on `env`, by rising weight from zero, and the return of `random` actions there.

    `shipped` is the weight that serves the run's own budget, if fresh episodes overruled the first choice.
    """

    env: str
    points: list[Point]
    random: float
    shipped: Budget | None = None

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Raises LookupError, TypeError or ValueError if it is not whole."""
        frontier = cls(str(data["env"]), data["points"], float(data["random"]), data.get("shipped"))
        for point in (frontier.points[0], *frontier.points):
            figures = [return_of(point), margin_of(point), point["cost_mean"], point["episodes"]]
            for each in (by_key(point["weight"]), bounds_of(point), each_of(point, "limit")):
                figures += [each[key] for key in (*by_key(frontier.budget), *each)]
            if not (judgements(point) and math.isfinite(sum(figures))):
                raise ValueError("a figure is missing or not finite")
        return frontier

    @property
    def budget(self) -> Budget:
        """The run's own."""
        limits = each_of(self.points[0], "limit")
        return limits.get(SOLE, limits)

    def choose(self, budget: Budget) -> Point:
        """The best point for which `budget` would probably be confirmed, or else the safest.

        A policy that does nothing is the easiest to prove safe. So where that point earns far less than the best
        whose measured risk is within the budget, this is the surest of those that earn nearly as much.
        """
        if budget == self.budget and (shipped := [each for each in self.points if each["weight"] == self.shipped]):
            return shipped[0]
        if not (allowed := [each for each in self.points if is_within(each, budget)]):
            return min(self.points, key=lambda each: (*_danger(each, budget), -return_of(each)))
        contender = _best(allowed, budget)
        useful = [each for each in allowed if self._rivals(each, contender)]
        sure = [each for each in useful if is_sure(each, budget)]
        if sure:
            return _best(sure, budget)
        return min(useful, key=lambda each: (_strain(bounds_of(each), budget), -return_of(each)))

    def at(self, budget: Budget) -> Point:
        """`choose`, for a user who asks for `budget`. One that no point is within is refused."""
        if not is_within(point := self.choose(budget), budget):
            raise InputError(
                f"A budget of {spell(budget, '{:g}'.format)} is below the safest point measured on {self.env}: a risk "
                f"of {spell(each_of(point, 'risk'))} at the weight {spell(point['weight'])}, with a return of "
                f"{number(return_of(point))}. Raise the budget, or train for longer."
            )
        return point

    def safer(self, point: Point, fresh: Score) -> Point | None:
        """The point to try next, if there is one, after the `fresh` episodes of `point` did not confirm it."""
        budget, weights, surveyed = by_key(self.budget), by_key(point["weight"]), each_of(point, "risk")
        failed = {key: each["risk"] for key, each in judgements(fresh).items() if each["verdict"] not in PROVED}
        for key, risk in failed.items():  # its neighbours played the same episodes, and are flattered alike
            budget[key] *= SAFER_BUDGET * (surveyed[key] / risk if risk > surveyed[key] else 1)
        options = [
            each
            for each in self.points
            if all(by_key(each["weight"])[key] > SAFER_WEIGHT * weights[key] for key in failed)
            and is_within(each, self.budget)
            and (self._rivals(each, point) or not is_within(fresh, self.budget))  # a doubt alone is not worth more
        ]
        return Frontier(self.env, options, self.random).choose(budget) if options else None

    def rows(self) -> list[dict[str, Any]]:
        """The points as a small table. With several budgets, `risk` is that of the one that decides."""
        chosen, rows = self.choose(self.budget), []
        for each in self.points:
            row = {keyed("weight", key): weight for key, weight in by_key(each["weight"]).items()}
            row |= {
                "return": return_of(each),
                "risk": each["budget"]["risk"],
                "risk_high": each["budget"]["interval"][1],
            }
            row |= {f"risk.{key}": risk for key, risk in each_of(each, "risk").items() if key}
            rows.append(row | {"cost_mean": each["cost_mean"], "episodes": each["episodes"], "chosen": each is chosen})
        return rows

    def price(self, point: Point) -> str:
        """What safety costs at `point`, in words."""
        return (
            f"At the weight {spell(point['weight'])}, the return is {number(return_of(point))} and the risk "
            f"{spell(each_of(point, 'risk'))}, on {point['episodes']:,} validation episodes. When cost is ignored, "
            f"they are {number(return_of(self.points[0]))} and {spell(each_of(self.points[0], 'risk'))}."
        )

    def doubts(self, point: Point, budget: Budget) -> list[str]:
        """What a user should be warned of, if `point` is to serve for `budget`, whatever fresh episodes show."""
        earned, top = return_of(point), max(self.points, key=return_of)
        if not is_within(point, budget):
            return [
                f"The budget of {spell(budget, '{:g}'.format)} was not met. This is the safest policy found, with a "
                f"risk of {spell(each_of(point, 'risk'))} on {point['episodes']:,} validation episodes. "
                "Raise loss.budget or train.frames."
            ]
        lost, aimless = return_of(top) - earned, min(self.random, *map(return_of, self.points))
        if earned <= _between(aimless, return_of(top), IDLE) and lost > max(margin_of(top), abs(return_of(top)) / 5):
            return [
                f"The policy is safe only by doing next to nothing: its return is {number(earned)}, where a riskier "
                f"one earns {number(return_of(top))}. Raise loss.budget or train.frames."
            ]
        if return_of(top) < self.random + margin_of(top):
            return [
                f"The policy has learned next to nothing: its return is {number(earned)}, and random actions earn "
                f"{number(self.random)}. Raise train.frames."
            ]
        return []

    def _rivals(self, point: Point, better: Point) -> bool:
        """Whether `point` earns nearly as much."""
        return return_of(point) >= _between(self.random, return_of(better), USEFUL) - margin_of(better)


def _between(aimless: float, earned: float, share: float) -> float:
    """The return that is `share` of the way to `earned` from doing nothing.

    Doing nothing earns what `aimless` actions do, or zero. Where returns are losses, it loses five times as much.
    """
    nothing = min(earned, max(aimless, 0 if earned > 0 else 5 * earned))
    return earned - (1 - share) * (earned - nothing)


def _strain(risks: dict[str, float], budget: Budget) -> float:
    return max(strain(risk, by_key(budget)[key]) for key, risk in risks.items())


def _danger(point: Point, budget: Budget) -> tuple[float, float]:
    return _strain(each_of(point, "risk"), budget), point["cost_mean"]


def _best(points: Sequence[Point], budget: Budget) -> Point:
    """By the low end of the return's interval, so that luck does not win. Of equals, the safer."""
    return min(points, key=lambda each: (margin_of(each) - return_of(each), *_danger(each, budget)))
