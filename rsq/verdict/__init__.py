"""Verdicts on a budget, and their words. `judge.py` reaches them, by the tests of `betting.py`.

Importing this package imports neither torch nor NumPy.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from rsq.console.digits import number
from rsq.errors import InputError

KEPT, PROVISIONAL, BROKEN, OPEN = "kept", "provisional", "broken", "too few episodes to tell"
NOT_KNOWN, NOT_CONFIRMED = "not known", "not confirmed"
PROVED = (KEPT, PROVISIONAL)
WORST_FIRST = (BROKEN, NOT_KNOWN, OPEN, NOT_CONFIRMED, PROVISIONAL, KEPT)
CHANCE = 0.05  # of a false "kept", and of a false "broken"
MOST_EPISODES = 50_000  # that are played to settle a verdict
MOST_VALIDATION = 20_000  # episodes, that measure a frontier
MOST_NEEDED = 1_000_000  # episodes. A risk that is closer to its budget than these could tell is said to need them
ROUNDING = 1e-6  # ten float32 costs of 0.1 come to more than 1
SOLE = ""  # the key of a budget that is one number

Budget = float | dict[str, float]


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


def within(risk: float, limit: float) -> bool:
    return risk <= limit * (1 + ROUNDING)


def overall(verdicts: Iterable[str]) -> str:
    """The worst of several. So all are kept no more often than the one that is least so."""
    return min(verdicts, key=WORST_FIRST.index)


def strain(risk: float, limit: float) -> float:
    """By how much `risk` is over `limit`, as a share of it unless it is zero."""
    return (risk - limit) / (limit or 1)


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
