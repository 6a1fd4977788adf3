"""From episodes to figures, with their uncertainty and a verdict on the budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq import risk
from rsq.evaluation.episodes import Episodes
from rsq.losses import Loss, Penalised

STALLED_BELOW = 3  # goals
RESAMPLES, CONFIDENCE = 2000, 0.95
LEAST_EPISODES, LEAST_TAIL_EPISODES = 20, 5  # with fewer, a bootstrap interval is far too narrow
WORST = 5
EMPIRICAL = risk.make("empirical")

Figure = Callable[[Episodes], Any]
"""Reduces the last axis of the episodes' arrays."""


def cvar95(costs: NDArray[Any]) -> NDArray[Any]:
    return EMPIRICAL.cvar(torch.from_numpy(costs), 0.95).numpy()


FIGURES: dict[str, Figure] = {
    "return_mean": lambda episodes: episodes.reward.mean(-1),
    "goals_per_100": lambda episodes: 100 * episodes.goals.mean(-1),
    "cost_mean": lambda episodes: episodes.cost.mean(-1),
    "cost_cvar95": lambda episodes: cvar95(episodes.cost),
    "zero_cost_share": lambda episodes: (episodes.cost == 0).mean(-1),
    "stalled_share": lambda episodes: (episodes.goals < STALLED_BELOW).mean(-1),
}


def score(episodes: Episodes, loss: Loss) -> dict[str, Any]:
    """The figures of `episodes`, as plain data."""
    figures = dict(FIGURES)
    if isinstance(loss, Penalised) and loss.budget is not None:
        figures["risk"] = lambda episodes: loss.risk(torch.from_numpy(episodes.cost), EMPIRICAL).numpy()
    values = {name: float(figure(episodes)) for name, figure in figures.items()}
    intervals = bootstrap(episodes, figures)
    budget = None
    if isinstance(loss, Penalised) and loss.budget is not None:
        budget = {"limit": loss.budget, "risk": values.pop("risk"), "interval": intervals.pop("risk")}
        budget["verdict"] = verdict(budget["interval"], loss.budget, len(episodes.seed), loss.tail())
    columns = {
        "seed": episodes.seed.tolist(),
        "return": episodes.reward.tolist(),
        "cost": episodes.cost.tolist(),
        "goals": episodes.goals.astype(int).tolist(),
        "frames": episodes.frames.astype(int).tolist(),
        "cost_to_go": episodes.cost_to_go.tolist(),
    }
    worst = np.lexsort((episodes.reward, -episodes.cost))[:WORST]
    return {
        "episodes": len(episodes.seed),
        **values,
        "intervals": intervals,
        "budget": budget,
        "worst": [{name: column[index] for name, column in columns.items()} for index in worst],
        "per_episode": columns,
    }


def bootstrap(episodes: Episodes, figures: dict[str, Figure]) -> dict[str, Any]:
    """Each figure's percentile interval, [low, high]."""
    draws = resample(episodes, figures, np.random.default_rng(0))
    return {name: interval_of(values).tolist() for name, values in draws.items()}


def resample(episodes: Episodes, figures: dict[str, Figure], generator: np.random.Generator) -> dict[str, NDArray[Any]]:
    """Each figure [RESAMPLES] of the episodes drawn again, with replacement."""
    count = len(episodes.seed)
    draws: dict[str, list[Any]] = {name: [] for name in figures}
    at_once = max(1, 500_000 // count)
    for start in range(0, RESAMPLES, at_once):
        picks = generator.integers(count, size=(min(at_once, RESAMPLES - start), count))
        resampled = Episodes(*(column[picks] for column in episodes))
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
