"""From episodes to figures, with their uncertainty and a verdict on the budget."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq import risk
from rsq.envs.counts import Figure, counts
from rsq.evaluation.episodes import Episodes
from rsq.losses import Loss, Penalised

RESAMPLES, CONFIDENCE = 2000, 0.95
LEAST_EPISODES, LEAST_TAIL_EPISODES = 20, 5  # with fewer, a bootstrap interval is far too narrow
WORST = 5
EMPIRICAL = risk.make("empirical")

Reducers = dict[str, Callable[[Episodes], Any]]


def cvar95(costs: NDArray[Any]) -> NDArray[Any]:
    return EMPIRICAL.cvar(torch.from_numpy(costs), 0.95).numpy()


FIGURES = {
    "return_mean": Figure("return", "An episode's summed reward.", lambda e: e["return"].mean(-1)),
    "cost_mean": Figure("mean cost", "An episode's summed violation cost.", lambda e: e["cost"].mean(-1)),
    "cost_cvar95": Figure("CVaR95", "The mean cost of a run's worst 5% of episodes.", lambda e: cvar95(e["cost"])),
    "zero_cost_share": Figure(
        "zero-cost share", "Episodes with no violation.", lambda e: (e["cost"] == 0).mean(-1), True
    ),
    **{name: figure for count in counts().values() for name, figure in count.figures.items()},
}
REDUCERS: Reducers = {name: figure.of for name, figure in FIGURES.items() if figure.of}


def unseen(played: Iterable[Any]) -> set[str]:
    """The counts that are zero in all of several sets of episodes, and their figures. Reports leave these out."""
    seen = {name for episodes in played for name in counts() if np.any(episodes[name])}
    return {
        each for name, (_, own, relative) in counts().items() if name not in seen for each in (name, *own, *relative)
    }


def score(episodes: Episodes, loss: Loss) -> dict[str, Any]:
    """The figures of `episodes`, as plain data."""
    figures, count, budget = dict(REDUCERS), len(episodes["seed"]), None
    if isinstance(loss, Penalised) and loss.budget is not None:
        figures["risk"] = lambda episodes: loss.risk(torch.from_numpy(episodes["cost"]), EMPIRICAL).numpy()
    values = {name: float(figure(episodes)) for name, figure in figures.items()}
    draws = resample(episodes, figures, np.random.default_rng(0))
    intervals = {name: interval_of(each).tolist() for name, each in draws.items()}
    if isinstance(loss, Penalised) and isinstance(loss.budget, float):
        budget = {"limit": loss.budget, "risk": values.pop("risk"), "interval": intervals.pop("risk")}
        budget["verdict"] = verdict(budget["interval"], loss.budget, count, loss.tail())
    columns = {name: column.tolist() for name, column in episodes.items()}
    worst = np.lexsort((episodes["return"], -episodes["cost"]))[:WORST]
    return {
        "episodes": count,
        **values,
        "intervals": intervals,
        "budget": budget,
        "worst": [{name: column[index] for name, column in columns.items()} for index in worst],
        "per_episode": columns,
    }


def resample(episodes: Episodes, figures: Reducers, generator: np.random.Generator) -> dict[str, NDArray[Any]]:
    """Each figure [RESAMPLES] of the episodes drawn again, with replacement."""
    count = len(episodes["seed"])
    draws: dict[str, list[Any]] = {name: [] for name in figures}
    at_once = max(1, 500_000 // count)
    for start in range(0, RESAMPLES, at_once):
        picks = generator.integers(count, size=(min(at_once, RESAMPLES - start), count))
        resampled = {name: column[picks] for name, column in episodes.items()}
        for name, figure in figures.items():
            draws[name].append(figure(resampled))
    return {name: np.concatenate(values) for name, values in draws.items()}


def interval_of(draws: NDArray[Any]) -> NDArray[Any]:
    """The low and high ends [2, ...] of the central CONFIDENCE of `draws` [resamples, ...]."""
    return np.quantile(draws, ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2), axis=0)


def verdict(interval: Any, budget: float, episodes: int, tail: float) -> str:
    """What an `interval` of the risk shows. To be kept, the `tail` that decides the risk must have been seen."""
    low, high = interval
    if episodes >= LEAST_EPISODES and low > budget:
        return "broken"
    if episodes >= LEAST_EPISODES and round(episodes * tail, 6) >= LEAST_TAIL_EPISODES and high <= budget:
        return "kept"
    return "too few episodes to tell"
