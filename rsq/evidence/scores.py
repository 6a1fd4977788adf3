"""Which of several scores of a policy stands. A budget that was broken stays broken."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from rsq import verdict
from rsq.run import where
from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, OPEN, Budget, Score, by_key, judgements


def task_of(score: Score) -> str:
    """Its environment and conditions. One that was played under another name counts as the run's own."""
    return where(score | {"env": score.get("same_as", score["env"])})


def word_of(score: Score) -> str | None:
    return score["budget"]["verdict"] if score["budget"] else None


def limits_of(score: Score) -> dict[str, float]:
    return {key: each["limit"] for key, each in judgements(score).items()}


def broken_by(score: Score, budget: Budget) -> list[str]:
    """The keys of `budget` that `score` shows to be broken."""
    limits = by_key(budget)
    return [key for key, own in judgements(score).items() if own["verdict"] == BROKEN and limits[key] <= own["limit"]]


def staying_broken(score: Score, others: Sequence[Score]) -> Score:
    """`score`, with each budget broken that `others` of the same policy and task have broken."""
    alike = [each for each in others if (task_of(each), each["policy"]) == (task_of(score), score["policy"])]
    each = judgements(score)
    keys = [key for other in alike for key in broken_by(other, limits_of(score)) if each[key]["verdict"] != BROKEN]
    return verdict.revised(score, dict.fromkeys(keys, BROKEN), "Other episodes of this policy have broken the budget.")


def with_score(saved: list[Score], score: Score, place: Callable[[Score], Hashable]) -> list[Score]:
    """`saved`, with `score` in its `place`, unless the one that is there says more."""
    scores = {place(each): each for each in saved}
    if place(score) not in scores or _supersedes(score, scores[place(score)]):
        scores[place(score)] = score
    return list(scores.values())


def _supersedes(new: Score, old: Score) -> bool:
    if old.get("policy", new["policy"]) != new["policy"]:
        return True
    if word_of(old) == word_of(new) == BROKEN and "revised" in new:  # the episodes that broke it stay on show
        return False
    return word_of(new) not in (OPEN, word_of(old)) or new["episodes"] >= old["episodes"]


def summary(word: str, score: Score | None) -> dict[str, Any]:
    """What run.json says of the standing verdict `word`, which rests on `score`."""
    record: dict[str, Any] = {"met": word == KEPT, "verdict": word, "provided": [], "remarks": []}
    if score:
        record |= {"provided": score["budget"].get("provided", []), "remarks": verdict.remarks(score)}
        for key, own in score.get("budgets", {}).items():
            closing = NOT_CONFIRMED if own["verdict"] == OPEN else own["verdict"]
            record.setdefault("budgets", {})[key] = {"risk": own["risk"], "verdict": closing}
    return record
