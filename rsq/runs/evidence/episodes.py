"""The seeds and costs of the episodes that each policy has played, with none counted twice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsq.runs.evidence.scores import task_of
from rsq.verdict import Budget, by_key, keyed
from rsq.verdict.score import Score


def file_episodes(episodes: dict[str, Any], score: Score, policy: str, budget: Budget) -> None:
    """Add those of `score` to the `episodes`, which go by task and then by policy."""
    filed = episodes.setdefault(task_of(score), {})
    new = {name: score.per_episode[name] for name in ("seed", *(keyed("cost", key) for key in by_key(budget)))}
    old = without_repeats(filed[policy], new) if policy in filed else dict.fromkeys(new, ())
    filed[policy] = {name: [*old[name], *column] for name, column in new.items()}


def without_repeats(episodes: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, list[Any]]:
    """A seed that is played again is the same episode, unless most such episodes that cost anything have changed."""
    _, before, again = np.intersect1d(episodes["seed"], later["seed"], return_indices=True)
    old, new = (np.array([each[name] for name in episodes if name != "seed"]).sum(0) for each in (episodes, later))
    costly = (old[before] > 0) | (new[again] > 0)
    is_other = ~np.isclose(old[before], new[again])[costly]
    repeats = np.isin(episodes["seed"], later["seed"]) & (2 * is_other.sum() <= len(is_other))
    return {name: np.asarray(column)[~repeats].tolist() for name, column in episodes.items()}
