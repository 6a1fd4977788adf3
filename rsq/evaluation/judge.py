"""Judge episodes against a budget: bound each risk, apply the rule, and say what an open verdict still needs."""

import bisect
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from rsq import risk, verdict
from rsq.evaluation.bounds import Costs, Measure
from rsq.evaluation.episodes import Episodes
from rsq.losses import Loss
from rsq.losses.cvar import Cvar
from rsq.losses.expectation import Expectation
from rsq.losses.penalised import budget_of
from rsq.verdict import CHANCE, MOST_NEEDED, NOT_CONFIRMED, NOT_KNOWN, OPEN, Budget, Score

EMPIRICAL = risk.make("empirical")
MOST_EPISODES = 20_000  # that are played to settle a verdict
LATER_CHANCE = 0.004  # in place of CHANCE, at all but one of the looks that settle it
LIKELY, LIKELY_CAUTION = 0.2, 1 / 3  # for a bound that guides a choice, and so may often be wrong
MORE = [int(float(f"{each:.2g}")) for each in np.geomspace(10, MOST_NEEDED, 120)]


def costs_of(episodes: Mapping[str, Any], key: str) -> Costs:
    return np.asarray(episodes[verdict.keyed("cost", key)], float)


def measure_of(loss: Any) -> Measure:
    """What a loss with a budget takes risk to be."""
    if type(loss).risk in (Cvar.risk, Expectation.risk):
        return _above(loss.beta if type(loss).risk is Cvar.risk else 0)
    return Measure(
        max(loss.tail(), 1 / MOST_NEEDED), lambda costs: float(loss.risk(torch.from_numpy(costs), EMPIRICAL))
    )


def measure_named(options: Mapping[str, Any]) -> Measure | None:
    """That of a recipe's `loss`, if it can be told without importing anything."""
    return {"cvar": _above(options.get("beta", 0)), "expectation": _above(0)}.get(options["name"])


def _above(beta: float) -> Measure:
    return Measure(float(f"{1 - beta:.12g}"))  # 1 − 0.95 is a little over 0.05


@dataclass(frozen=True)
class Judge:
    """Holds episodes to a `budget` on a `measure` of risk. `worst_cost` is the environment's option."""

    budget: Budget
    measure: Measure
    worst_cost: Budget | None = None

    @classmethod
    def of(cls, loss: Loss, worst_cost: Budget | None = None) -> Self | None:
        return None if (budget := budget_of(loss)) is None else cls(budget, measure_of(loss), worst_cost)

    def __call__(self, episodes: Episodes, facts: Mapping[str, Any], chance: float = CHANCE) -> Score:
        """A score's `budget` and `budgets`. The overall verdict is a false "kept" or "broken" with that `chance`."""
        each = {}
        for key, limit in verdict.by_key(self.budget).items():
            costs, word = costs_of(episodes, key), self._word(key, episodes, facts, chance)
            each[key] = {"limit": limit, "risk": self.measure.of(costs), "interval": self._interval(key, costs, chance)}
            each[key] |= {"verdict": word, "needs": self._needs(key, costs, chance) if word == OPEN else None}
            each[key]["worst_cost"] = self._measure(key).worst
        return verdict.gather(each)

    def look(self, episodes: Episodes, facts: Mapping[str, Any], chance: float = CHANCE) -> str:
        """The overall verdict alone."""
        return verdict.overall(self._word(key, episodes, facts, chance) for key in verdict.by_key(self.budget))

    def likely(self, episodes: Episodes, key: str) -> float:
        """The least budget that fresh episodes of this policy would probably settle as kept, well within the cap."""
        measure, costs = self._measure(key), costs_of(episodes, key)
        margin = measure.upper(costs, LATER_CHANCE, max(MOST_EPISODES // 2, len(costs))) - measure.of(costs)
        bound = self.measure.upper(costs, LIKELY, caution=LIKELY_CAUTION) + max(0.0, margin)
        return bound if measure.worst is None else min(bound, measure.worst)

    def _measure(self, key: str) -> Measure:
        worst = self.worst_cost.get(key) if isinstance(self.worst_cost, dict) else self.worst_cost
        return replace(self.measure, worst=worst)

    def _word(self, key: str, episodes: Episodes, facts: Mapping[str, Any], chance: float) -> str:
        missing = facts.get("unreported")
        if facts.get("repeats") or (missing and key in (verdict.SOLE, *missing["keys"])):
            return NOT_KNOWN
        costs = costs_of(episodes, key)
        return self._decide(key, costs, chance, len(costs))

    def _decide(self, key: str, costs: Costs, chance: float, count: int) -> str:
        low, high = self._interval(key, costs, chance, count)
        return verdict.decide(low, high, verdict.by_key(self.budget)[key], count >= self._measure(key).least(chance))

    def _interval(self, key: str, costs: Costs, chance: float, count: int | None = None) -> list[float]:
        """Any one broken budget breaks the whole, so the low ends share their chance. To be kept, all must be."""
        return self._measure(key).interval(costs, chance / len(verdict.by_key(self.budget)), chance, count)

    def _needs(self, key: str, costs: Costs, chance: float) -> int:
        """The further episodes that would decide, if they went like these."""
        decided = functools.partial(self._decide, key, costs, chance)
        return MORE[bisect.bisect(MORE[:-1], False, key=lambda more: decided(len(costs) + more) != OPEN)]


def rejudged(score: Score, loss: Mapping[str, Any]) -> Score:
    """A saved score or point, by today's rule if an earlier release judged it. `loss` is from the run's recipe."""
    old = score.get("budget")
    if not old or "needs" in old:
        return score
    new = old | {"verdict": OPEN if old["verdict"] == OPEN else NOT_CONFIRMED, "needs": None}
    if measure := measure_named(loss):
        new = Judge(old["limit"], measure)(score["per_episode"], score)["budget"]
    if "weight" in score:  # its frontier goes on choosing as it did
        return verdict.unconfirmed(score | {"budget": new | {"likely": old["interval"][1]}})
    return score | {"budget": new}
