"""From episode costs to a verdict: what they prove of a budget, what that rests on, and what is still needed."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from rsq.errors import InputError
from rsq.verdict import (
    BROKEN,
    CHANCE,
    KEPT,
    MOST_NEEDED,
    NOT_CONFIRMED,
    NOT_KNOWN,
    OPEN,
    PROVED,
    PROVISIONAL,
    ROUNDING,
    SOLE,
    Budget,
    Proviso,
    by_key,
    keyed,
    within,
)
from rsq.verdict.betting import Floats, Tally
from rsq.verdict.measures import MEAN, Measure, Share, TailMean
from rsq.verdict.score import Judgement, Score

Costs = Mapping[str, Floats]
"""The summed cost of each episode, by the key of its budget."""

LEAST_ROOM = 2  # budgets. That no episode costs more than the budget would only restate the claim
AMPLE_ROOM, AMPLE_OVER_LARGEST = 10, 2  # budgets, and times the largest cost seen: a worst cost worth playing on for
AFFORDABLE = 16_000  # episodes, about what a fit can confirm on
MOST_CAUTION = 0.12
MORE = [int(float(f"{each:.2g}")) for each in np.geomspace(10, MOST_NEEDED, 120)]
ROUND_NUMBERS = (10, 11, 12, 13, 15, 17, 20, 22, 25, 28, 30, 35, 40, 45, 50, 55, 60, 70, 80, 90)


def judge(
    costs: Any, *, budget: float, beta: float = 0.95, worst_cost: float | None = None, above: float | None = None
) -> dict[str, Any]:
    """The verdict on the summed `costs` of independent episodes, as the `budget` object of `rsq eval --json`.

    The `budget` is on the mean of the worst 1 − `beta` of episodes, so a `beta` of 0 puts it on the mean.
    `worst_cost` is the most that an episode can cost. Without it, the best verdict is "provisional". With `above`, the
    budget is instead on the share of episodes that cost more than that.
    """
    budget = _amount("budget", budget)
    beta = _amount("beta", beta)
    worst_cost = None if worst_cost is None else _amount("worst_cost", worst_cost)
    if beta >= 1:
        raise InputError(f"beta must be below 1, such as 0.95, not {beta:g}.")
    if above is not None and budget >= 1:
        raise InputError(f"With above, the budget is a share of episodes below 1, such as 0.01, not {budget:g}.")
    measure = TailMean.above(beta) if above is None else Share(limit=_amount("above", above))
    judgements = Judge(budget, measure, worst_cost)({SOLE: _checked(costs, worst_cost)})
    return Score(judgements=judgements).to_data()["budget"]


def costs_of(episodes: Mapping[str, Any], budget: Budget) -> dict[str, Floats]:
    return {key: np.asarray(episodes[keyed("cost", key)], float) for key in by_key(budget)}


@dataclass(frozen=True)
class Judge:
    """Holds episodes to a `budget` on a `measure` of risk. A verdict is false with at most that `chance`.

    `worst_cost` is the most that an episode can cost, if someone has said so. `largest` is the most that any has cost,
    by key. The `earlier` episodes of the same policy count against it, and never for it, since they may have chosen it.
    """

    budget: Budget
    measure: Measure
    worst_cost: Budget | None = None
    largest: Mapping[str, float] = field(default_factory=dict)
    earlier: Costs = field(default_factory=dict)
    chance: float = CHANCE

    def __call__(
        self, costs: Costs, provisos: Sequence[Proviso] = (), unknown: Sequence[str] = ()
    ) -> dict[str, Judgement]:
        """The judgement on each budget, by key. The costs of the `unknown` keys were never reported."""
        trials = {key: self._trial(key, own) for key, own in costs.items()}
        return {key: trial.judgement(provisos, key in unknown) for key, trial in trials.items()}

    def needs(self, costs: Costs) -> int:
        """About how many more episodes are worth playing: none once a budget is broken, or all are amply proved."""
        trials = [self._trial(key, own) for key, own in costs.items()]
        if any(trial.is_broken() for trial in trials):
            return 0
        needs = [trial.needs(trial.ample_worst) for trial in trials]
        over = [count for count, trial in zip(needs, trials, strict=True) if trial.risk > trial.limit]
        return min(over) if over else max(needs)

    def likely(self, key: str, costs: Floats) -> float:
        """The least budget that AFFORDABLE fresh episodes of this policy would probably confirm.

        Where nobody has stated a worst cost, the largest is often an untrained policy's, and a proof up to it is only
        provisional. That is worth no more than MOST_CAUTION of the budget.
        """
        trial = self._trial(key, costs)
        error = _standard_error(self.measure, costs)

        def bound(worst: float) -> float:
            return self.measure.upper(trial.tally.scaled(max(AFFORDABLE, len(costs))), worst, self.chance) + error

        flawless = Tally.of(np.zeros(1)).scaled(AFFORDABLE)
        least = float(trial.tally.high.max())
        if not self.measure.proves_within(flawless, trial.limit / 2, trial.least_worst, self.chance):
            found = bound(least)  # caution would buy no verdict
        elif trial.worst is None:
            found = min(bound(trial.least_worst), max(bound(least), trial.risk + MOST_CAUTION * trial.limit))
        else:
            found = bound(trial.worst)
        return min(found, math.inf if trial.worst is None else trial.worst)

    def review(self, score: Score) -> Score:
        """A saved `score`, as it stands now that the policy has played all the `earlier` episodes."""
        verdicts = {}
        for key, own in score.judgements.items():
            trial = _Trial(self, key, self.earlier[key], None)
            if own.verdict != BROKEN and trial.is_broken():
                verdicts[key] = BROKEN
            elif own.verdict in PROVED and not trial.is_within(own.up_to or 0):
                verdicts[key] = NOT_CONFIRMED
        return score.with_verdicts(verdicts, "Other episodes of this policy have overturned the verdict on these.")

    def is_broken(self) -> bool:
        """Whether the `earlier` episodes alone break a budget."""
        return any(_Trial(self, key, costs, None).is_broken() for key, costs in self.earlier.items())

    def _trial(self, key: str, costs: Floats) -> "_Trial":
        return _Trial(self, key, costs, self.earlier.get(key))


class _Trial:
    """One of the `judge`'s budgets, and the episodes that bear on it."""

    def __init__(self, judge: Judge, key: str, costs: Floats, earlier: Floats | None) -> None:
        self.key, self.costs = key, costs
        self.measure = judge.measure
        self.chance = judge.chance
        self.limit = by_key(judge.budget)[key]
        self.worst = judge.worst_cost.get(key) if isinstance(judge.worst_cost, dict) else judge.worst_cost
        self.risk = self.measure.of(costs)
        self.tally = self.measure.tally(costs)
        self.earlier = self.measure.tally(earlier) if earlier is not None and len(earlier) else None
        self.largest = max(
            judge.largest.get(key, 0.0), costs.max(), np.max(() if earlier is None else earlier, initial=0)
        )
        self.above = self.measure.limit if isinstance(self.measure, Share) else None
        if self.above is not None:  # an episode then counts as 0 or 1
            self.worst = 1.0
        # Any one broken budget breaks the whole, and each is tested with and without the earlier episodes.
        self.chance_if_broken = judge.chance / len(by_key(judge.budget)) / 2

    @property
    def least_worst(self) -> float:
        """The worst cost up to which a proof must hold."""
        return _round_up(max(self.largest, LEAST_ROOM * self.limit)) if self.worst is None else self.worst

    @property
    def ample_worst(self) -> float:
        ample = max(AMPLE_OVER_LARGEST * self.largest, AMPLE_ROOM * self.limit)
        return _round_up(ample) if self.worst is None else self.worst

    def is_broken(self, more: int = 0) -> bool:
        """With `more` episodes that went like these."""
        return any(self.measure.proves_over(each, self.limit, self.chance_if_broken) for each in self._tallies(more))

    def is_within(self, worst: float, more: int = 0) -> bool:
        if not (worst or self.worst == 0) and self.limit == 0:  # nothing shows that a cost can never come
            return False
        return all(self.measure.proves_within(each, self.limit, worst, self.chance) for each in self._tallies(more))

    def needs(self, worst: float) -> int:
        """The further episodes that would decide, if they went like these."""
        if self.is_within(worst):
            return 0
        return MORE[
            bisect.bisect(MORE[:-1], False, key=lambda more: self.is_within(worst, more) or self.is_broken(more))
        ]

    def judgement(self, provisos: Sequence[Proviso], is_unknown: bool) -> Judgement:
        is_broken = self.is_broken()
        proved_up_to = None if is_broken or is_unknown else self._proved_up_to()
        if proved_up_to is not None and self.worst is None:
            provisos = [self._proviso(proved_up_to), *provisos]
        if proved_up_to is not None:
            word = PROVISIONAL if provisos else KEPT
        else:
            word = BROKEN if is_broken else NOT_KNOWN if is_unknown else OPEN
        up_to = self.least_worst if proved_up_to is None else proved_up_to
        low = self.measure.lower(self.tally, self.chance_if_broken)
        high = min(self.measure.upper(self.tally, up_to, self.chance), self.limit if word in PROVED else math.inf)
        over = self.costs > (self.limit if self.above is None else self.above) * (1 + ROUNDING)
        return Judgement(
            limit=self.limit,
            risk=self.risk,
            interval=[min(low, self.risk), max(high, self.risk)],
            verdict=word,
            needs=self.needs(self.least_worst) if word == OPEN else None,
            episodes=len(self.costs),
            over_budget={
                "count": int(over.sum()),
                "share_at_most": MEAN.upper(Tally.of(over.astype(float)), 1.0, CHANCE),
            },
            above=self.above,
            worst_cost=self.worst if self.above is None else None,
            largest_cost=float(self.largest),
            up_to=up_to,
            provided=[each.condition for each in provisos],
            remedies=list(dict.fromkeys(each.remedy for each in provisos)),
        )

    def _proved_up_to(self) -> float | None:
        """The worst cost up to which the budget is proved: the stated one, or else the largest that will do.

        The proof must hold for every round number on the way. One of those is next above the true worst cost, and its
        test is one that was fixed before the episodes were seen.
        """
        if self.worst is not None:
            return self.worst if self.is_within(self.worst) else None
        proved = None
        worst = _round_up(max(self.largest, self.limit))
        while worst < 1e12 * self.limit and self.is_within(worst):
            proved, worst = worst, _round_up(worst * 1.01)
        return proved if proved is not None and proved >= self.least_worst else None

    def _proviso(self, worst: float) -> Proviso:
        where = f" in {self.key}" if self.key else ""
        return Proviso(
            f"no episode can cost more than {worst:g}{where}",
            "state the most that an episode can cost, as env.worst_cost, --worst-cost or worst_cost=",
        )

    def _tallies(self, more: int) -> list[Tally]:
        own = self.tally.scaled(len(self.costs) + more)
        return [own, own + self.earlier] if self.earlier else [own]


def _round_up(value: float) -> float:
    if not value:
        return 0.0
    exponent = math.floor(math.log10(value)) - 1
    candidates = (float(f"{digits}e{exponent}") for digits in (*ROUND_NUMBERS, 100, 110))
    return next(each for each in candidates if within(value, each))


def _standard_error(measure: Measure, costs: Floats) -> float:
    """Of the measured risk, by a bootstrap. One more episode, as costly as the worst, stands for those not seen."""
    drawn = np.random.default_rng(0).choice(np.r_[costs, costs.max()], (30, len(costs)))
    return float(np.std([measure.of(each) for each in drawn]))


def _amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number that is not negative, not {value!r}.")
    return float(value)


def _checked(given: Any, worst: float | None) -> Floats:
    try:
        costs = np.asarray(given if hasattr(given, "__len__") else list(given), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"costs must be numbers, one for each episode: {error}.") from None
    if costs.ndim != 1 or not len(costs):
        raise InputError(f"costs must hold one summed cost for each episode, but their shape is {costs.shape}.")
    faults = {
        "is NaN": np.isnan(costs),
        "is negative": costs < -ROUNDING,
        "is infinite": np.isinf(costs),
        f"is above the worst_cost of {worst}": costs > (math.inf if worst is None else worst * (1 + ROUNDING)),
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"costs[{found.argmax()}], which is {costs[found.argmax()]:g}, {fault}.")
    return costs.clip(min=0)
