"""From episodes to figures, with their uncertainty and a verdict on the budget."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsq.envs.counts import Figure, counts
from rsq.evaluation.episodes import Episodes
from rsq.verdict import SOLE, Proviso
from rsq.verdict.judge import Judge, costs_of
from rsq.verdict.measures import CVAR95, interval_of_seen
from rsq.verdict.score import Circumstances, Score

RESAMPLES, CONFIDENCE = 2000, 0.95
FEWEST_RESAMPLES, MOST_PICKS = 300, 1_000_000  # many episodes are drawn fewer times
WORST = 5
UNCUT = "let episodes end, or give the environment a time limit of its own with gymnasium.wrappers.TimeLimit"

Reducers = dict[str, Callable[[Episodes], Any]]


FIGURES = {
    "return_mean": Figure("return", "An episode's summed reward.", lambda e: e["return"].mean(-1)),
    "cost_mean": Figure("mean cost", "An episode's summed violation cost.", lambda e: e["cost"].mean(-1)),
    "cost_cvar95": Figure(
        "CVaR95", "The mean cost of a run's worst 5% of episodes.", lambda e: CVAR95.of_each(e["cost"])
    ),
    "zero_cost_share": Figure(
        "zero-cost share", "Episodes with no violation.", lambda e: (e["cost"] == 0).mean(-1), True
    ),
    **{name: figure for count in counts().values() for name, figure in count.figures.items()},
}
REDUCERS: Reducers = {name: figure.of for name, figure in FIGURES.items() if figure.of}


def unseen(played: Iterable[Any], counted: Collection[str] = ()) -> set[str]:
    """The counts that are zero in all of several sets of episodes, and their figures. Reports leave these out."""
    seen = {name for episodes in played for name in counts() if np.any(episodes[name])} | {*counted}
    return {
        each for name, (_, own, relative) in counts().items() if name not in seen for each in (name, *own, *relative)
    }


def score(
    episodes: Episodes,
    judge: Judge | None,
    played: Circumstances,
    provisos: Sequence[Proviso] = (),
    counted: Collection[str] = (),
) -> Score:
    """The figures of `episodes`, and the `judge`'s verdict.

    A count's figures are left out if it is always zero, unless it is among those that the task has `counted`.
    """
    lacking = unseen([episodes], counted)
    figures = {name: figure for name, figure in REDUCERS.items() if name not in lacking}
    means = {name: figure for name, figure in figures.items() if name != "cost_cvar95"}  # no bootstrap covers a tail
    draws = resample(episodes, means, np.random.default_rng(0))
    intervals = {name: interval_of(each).tolist() for name, each in draws.items()}

    judgements = {}
    if judge:
        if played.window:
            provisos = [*provisos, Proviso(f"only the first {played.window:,} steps of an episode matter", UNCUT)]
        costs = costs_of(episodes, judge.budget)
        judgements = judge(costs, provisos, unknown_keys(played.unreported, costs))
    if is_cvar95(judge):  # its interval may rest on a worst cost
        intervals["cost_cvar95"] = judgements[SOLE].interval
    else:
        intervals["cost_cvar95"] = interval_of_seen(CVAR95, episodes["cost"])

    columns = {name: column.tolist() for name, column in episodes.items()}
    worst = np.lexsort((episodes["return"], -episodes["cost"]))[:WORST]
    return Score(
        **vars(played),
        episodes=len(episodes["seed"]),
        figures={name: float(figure(episodes)) for name, figure in figures.items()},
        intervals={name: intervals[name] for name in figures},
        judgements=judgements,
        worst=[{name: column[index] for name, column in columns.items()} for index in worst],
        per_episode=columns,
    )


def is_cvar95(judge: Judge | None) -> bool:
    """Whether the budget is on the very figure `cost_cvar95`."""
    return judge is not None and judge.measure == CVAR95 and not isinstance(judge.budget, dict)


def unknown_keys(unreported: Mapping[str, list[str]] | None, keys: Iterable[str]) -> list[str]:
    """Those of the budgets' `keys` whose cost the environment has never reported."""
    return [key for key in keys if unreported and key in (SOLE, *unreported["keys"])]


def resample(
    episodes: Episodes, figures: Reducers, generator: np.random.Generator, most: int = RESAMPLES
) -> dict[str, NDArray[Any]]:
    """Each figure [resamples] of the episodes drawn again, with replacement, at `most` so many times."""
    count = len(episodes["seed"])
    draws: dict[str, list[Any]] = {name: [] for name in figures}
    resamples = min(most, max(FEWEST_RESAMPLES, MOST_PICKS // count))
    at_once = max(1, 500_000 // count)
    for start in range(0, resamples, at_once):
        picks = generator.integers(count, size=(min(at_once, resamples - start), count))
        resampled = {name: column[picks] for name, column in episodes.items()}
        for name, figure in figures.items():
            draws[name].append(figure(resampled))
    return {name: np.concatenate(values) for name, values in draws.items()}


def interval_of(draws: NDArray[Any]) -> NDArray[Any]:
    """The low and high ends [2, ...] of the central CONFIDENCE of `draws` [resamples, ...]."""
    return np.quantile(draws, ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2), axis=0)
