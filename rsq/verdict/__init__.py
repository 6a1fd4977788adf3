"""Verdicts on a budget, and their words. `judge.py` reaches them, by the tests of `betting.py`.

Importing this package imports neither torch nor NumPy.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from rsq.digits import number
from rsq.errors import InputError

KEPT, PROVISIONAL, BROKEN, OPEN = "kept", "provisional", "broken", "too few episodes to tell"
NOT_KNOWN, NOT_CONFIRMED = "not known", "not confirmed"
PROVED = (KEPT, PROVISIONAL)
CHANCE = 0.05  # of a false "kept", and of a false "broken"
MOST_EPISODES = 20_000  # that are played to settle a verdict
MOST_NEEDED = 1_000_000  # episodes. A risk that is closer to its budget than these could tell is said to need them
ROUNDING = 1e-6  # ten float32 costs of 0.1 come to more than 1
SOLE = ""  # the key of a budget that is one number

Budget = float | dict[str, float]
Score = dict[str, Any]
"""An evaluation, as `rsq eval --json` gives it."""
Judgement = dict[str, Any]
"""One budget's `limit`, the `risk` and its `interval`, the `verdict`, and what that rests on."""


class Proviso(NamedTuple):
    """A `condition` that rsq cannot know to be true, and the `remedy` that does away with it."""

    condition: str
    remedy: str


def by_key(value: Any) -> dict[str, Any]:
    """A budget, or anything else that is given either once or for each constraint, as a mapping."""
    return dict(value) if isinstance(value, Mapping) else {SOLE: value}


def keyed(name: str, key: str) -> str:
    """The name of a column or metric that each constraint has, such as cost.heat."""
    return f"{name}.{key}" if key else name


def judgements(score: Score) -> dict[str, Judgement]:
    return score.get("budgets") or ({SOLE: score["budget"]} if score.get("budget") else {})


def within(risk: float, limit: float) -> bool:
    return risk <= limit * (1 + ROUNDING)


def overall(verdicts: Iterable[str]) -> str:
    """The worst of several. So all are kept no more often than the one that is least so."""
    return min(verdicts, key=(BROKEN, NOT_KNOWN, OPEN, NOT_CONFIRMED, PROVISIONAL, KEPT).index)


def strain(risk: float, limit: float) -> float:
    """By how much `risk` is over `limit`, as a share of it unless it is zero."""
    return (risk - limit) / (limit or 1)


def gather(each: dict[str, Judgement]) -> Score:
    """A score's `budget`, and with several its `budgets`. The first then has the figures of the one that decides."""
    if SOLE in each:
        return {"budget": each[SOLE]}
    verdict = overall(own["verdict"] for own in each.values())
    deciding = [key for key, own in each.items() if own["verdict"] == verdict]
    key = max(deciding, key=lambda key: strain(each[key]["risk"], each[key]["limit"]))
    needs = each[key]["needs"]
    if needs and within(each[key]["risk"], each[key]["limit"]):  # then every one has to settle
        needs = max(each[other]["needs"] for other in deciding)
    shared = {
        name: list(dict.fromkeys(line for own in each.values() for line in own.get(name, ())))
        for name in ("provided", "remedies")
    }
    return {"budget": {"key": key, **each[key], "needs": needs, **shared}, "budgets": each}


def revised(score: Score, verdicts: Mapping[str, str], cause: str = "") -> Score:
    """`score` with other `verdicts` on some of its budgets, by key, and the `cause` of that."""
    if not verdicts:
        return score
    each = {key: {"needs": None, **own} for key, own in judgements(score).items()}
    score = score | gather(each | {key: each[key] | {"verdict": word, "needs": None} for key, word in verdicts.items()})
    score |= {"revised": cause} if cause else {}
    return score | {"budget": score["budget"] | {"remarks": remarks(score)}}


def unconfirmed(score: Score, cause: str = "") -> Score:
    """`score` with nothing proved, as when its episodes chose the policy, and so flatter it."""
    proved = [key for key, own in judgements(score).items() if own["verdict"] in PROVED]
    return revised(score, dict.fromkeys(proved, NOT_CONFIRMED), cause)


def sentences(score: Score) -> list[str]:
    """The verdict on each budget, and on all together."""
    lines = []
    for key, own in (each := judgements(score)).items():
        low, high = map(number, own["interval"])
        budget = f"Budget {own['limit']:g}{f' for {key}' if key else ''}"
        lines.append(f"{budget}: {own['verdict']}. The risk is {number(own['risk'])} [{low}, {high}].")
        if over := own.get("over_budget"):
            lines[-1] += (
                f" {over['count']:,} of {own['episodes']:,} episodes cost more than {own['limit']:g}, so at most "
                f"{number(100 * over['share_at_most'])}% do."
            )
    if len(each) > 1:
        lines.append(f"All budgets together: {score['budget']['verdict']}.")
    if each and (needs := score["budget"].get("needs")):
        lines[-1] += f" It needs {'about' if needs < MOST_NEEDED else 'over'} {needs:,} more episodes."
    return lines


def remarks(score: Score) -> list[str]:
    """What must be said beside a verdict."""
    said = [score["revised"]] if "revised" in score else []
    if missing := score.get("unreported"):
        said.append(
            f"The environment never reported {', '.join(map(repr, missing['keys']))}, so that cost is not known. "
            f"It reported {', '.join(map(repr, missing['seen'])) or 'nothing'}. Check env.cost_key and loss.budget."
        )
    if score.get("window"):
        said.append(f"rsq cut the episodes that did not end: they were scored in windows of {score['window']:,} steps.")
    if score.get("conditions"):
        said.append(f"It was played under conditions of its own: {spell(score['conditions'], repr)}.")
    if score.get("deterministic"):
        said.append("The task is deterministic: every episode was alike.")
    if provided := (score.get("budget") or {}).get("provided"):
        conditions, remedies = "; and that ".join(provided), "; and ".join(score["budget"]["remedies"])
        if score["budget"]["verdict"] == PROVISIONAL:
            said += [f"The budget holds provided that {conditions}.", f'To turn that into "kept", {remedies}.']
        else:
            said += [f"Any proof would hold only provided that {conditions}.", f"To do without that, {remedies}."]
    return said


def spell(value: Any, write: Callable[[Any], str] = number) -> str:
    """A figure, or one for each key: `3`, or `heat=3, wear=1`."""
    return ", ".join(f"{key}={write(each)}" if key else write(each) for key, each in by_key(value).items())


def asked_for(budget: Any, own: Budget | None) -> Budget:
    """The `budget` that a user gives for a run whose budget is `own`. Keys that it leaves out keep their own."""
    for each in by_key(budget).values():
        if isinstance(each, bool) or not isinstance(each, Real) or not 0 <= float(each) < math.inf:
            raise InputError(f"The budget must be a number that is not negative, not {each!r}.")
    if not isinstance(own, dict):
        if isinstance(budget, Mapping):
            raise InputError("This run has no budgets by key. Give the budget as one number.")
        return float(budget)
    given = by_key(budget)
    if len(own) == 1 and not isinstance(budget, Mapping):
        given = dict.fromkeys(own, budget)
    if not given.keys() <= own.keys():
        example = ",".join(f"{key}={limit:g}" for key, limit in own.items())
        raise InputError(f"This run's budgets go by key: {example}. Give one or more of those, not {budget!r}.")
    return own | {key: float(each) for key, each in given.items()}
