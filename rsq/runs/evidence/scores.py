"""Which of several scores of a policy stands. A budget that was broken stays broken."""

import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, OPEN, Budget, by_key
from rsq.verdict.score import Circumstances, Score


def where(played: Circumstances) -> str:
    """Its environment and conditions, as one text."""
    return json.dumps([played.env, played.conditions or {}], sort_keys=True)


def task_of(played: Circumstances) -> str:
    """As `where`, but that an environment which was played under another name counts as the run's own."""
    return where(Circumstances(env=played.same_as or played.env, conditions=played.conditions))


def broken_by(score: Score, budget: Budget) -> list[str]:
    """The keys of `budget` that `score` shows to be broken."""
    limits = by_key(budget)
    return [key for key, own in score.judgements.items() if own.verdict == BROKEN and limits[key] <= own.limit]


def staying_broken(score: Score, others: Sequence[Score]) -> Score:
    """`score`, with each budget broken that `others` of the same policy and task have broken."""
    alike = [each for each in others if task_of(each) == task_of(score) and each.policy == score.policy]
    broken = [key for other in alike for key in broken_by(other, score.limits)]
    changed = {key: BROKEN for key in broken if score.judgements[key].verdict != BROKEN}
    return score.with_verdicts(changed, "Other episodes of this policy have broken the budget.")


def with_score(saved: list[Score], score: Score, place: Callable[[Score], Hashable]) -> list[Score]:
    """`saved`, with `score` in its `place`, unless the one that is there says more."""
    scores = {place(each): each for each in saved}
    if place(score) not in scores or _supersedes(score, scores[place(score)]):
        scores[place(score)] = score
    return list(scores.values())


def _supersedes(new: Score, old: Score) -> bool:
    if old.policy not in (None, new.policy):
        return True
    if old.verdict == new.verdict == BROKEN and new.revised:  # the episodes that broke it stay on show
        return False
    return new.verdict not in (OPEN, old.verdict) or new.episodes >= old.episodes


def summary(word: str, score: Score | None) -> dict[str, Any]:
    """What run.json says of the standing verdict `word`, which rests on `score`."""
    record: dict[str, Any] = {"met": word == KEPT, "verdict": word, "provided": [], "remarks": []}
    if score:
        record |= {"provided": score.budget.provided, "remarks": score.remarks()}
        for key in score.keys:
            own = score.judgements[key]
            closing = NOT_CONFIRMED if own.verdict == OPEN else own.verdict
            record.setdefault("budgets", {})[key] = {"risk": own.risk, "verdict": closing}
    return record
