"""The tables of docs/verdict.md: how often a verdict is wrong, and how soon it is known, on costs of known risk."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from page import table
from scipy.stats import norm

from rsq.evaluation.bounds import Measure
from rsq.evaluation.judge import Judge
from rsq.evaluation.settling import looks, settle
from rsq.verdict import BROKEN, KEPT

TRIALS, SIZES, TAILS = 1000, (1, 10, 100, 740, 3000), (0.05, 1.0)


class Law(NamedTuple):
    draw: Callable[[np.random.Generator, int], Any]
    risk: Callable[[float], float]
    """The mean of the worst share of costs."""
    worst: float | None = None


def lognormal(sigma: float) -> Law:
    def risk(tail: float) -> float:
        return math.exp(sigma**2 / 2) * norm.cdf(sigma - norm.isf(tail)) / tail

    return Law(lambda random, count: random.lognormal(0, sigma, count), risk)


def failure(chance: float, worst: float | None = None) -> Law:
    return Law(lambda random, count: 1.0 * (random.random(count) < chance), lambda tail: min(1, chance / tail), worst)


EXPONENTIAL = Law(lambda random, count: random.exponential(size=count), lambda tail: 1 - math.log(tail))
LAWS = {
    "Exponential": EXPONENTIAL,
    **{f"Lognormal, σ = {sigma}": lognormal(sigma) for sigma in (1, 2, 3)},
    **{f"A failure in {chance:.1%}": failure(chance) for chance in (0.04, 0.005, 0.001)},
    "The same, with `env.worst_cost`": failure(0.001, 1.0),
    "Uniform, with `env.worst_cost`": Law(lambda random, count: random.random(count), lambda tail: 1 - tail / 2, 1.0),
}


def run(out: Path, figures: Path) -> str:
    wrong = [[name, *_errors(law, SIZES), *_errors(law, [None])] for name, law in LAWS.items()]
    shares = (0.5, 0.8, 1.25, 2)
    soon = [[name, *(_effort(LAWS[name], share) for share in shares)] for name in list(LAWS)[:2] + list(LAWS)[4:5]]
    return "\n\n".join(
        [
            table(["Episode cost", "False kept", "False broken", "Settled: false kept", "False broken"], wrong),
            table(["CVaR95 / budget", *map(str, shares)], soon),
        ]
    )


def trials(law: Law, tail: float, budget: float, size: int | None, count: int = TRIALS) -> list[tuple[str, int]]:
    """The verdict and the episodes of each of `count` evaluations: of that `size`, or else settled."""
    judge, random = Judge(budget, Measure(tail), law.worst), np.random.default_rng(0)
    if size:
        return [(judge.look({"cost": law.draw(random, size)}, {}), size) for _ in range(count)]
    return [_settled(judge, law, random) for _ in range(count)]


def _settled(judge: Judge, law: Law, random: np.random.Generator) -> tuple[str, int]:
    episodes, words = {"cost": np.zeros(0)}, []

    def play(count: int) -> int:
        episodes["cost"] = np.r_[episodes["cost"], law.draw(random, count - len(episodes["cost"]))]
        return count

    def look(chance: float) -> str:
        words.append(judge.look(episodes, {}, chance))
        return words[-1]

    settle(looks(judge, 100), play, look)
    return words[-1], len(episodes["cost"])


def errors(law: Law, tail: float, size: int | None, count: int = TRIALS) -> list[float]:
    """The shares of "kept" and "broken" at a budget that equals the risk. A hair to one side, either is false."""
    words = [word for word, _ in trials(law, tail, law.risk(tail), size, count)]
    return [words.count(word) / count for word in (KEPT, BROKEN)]


def _errors(law: Law, sizes: Any) -> list[str]:
    """Each is the highest over the `sizes`, for CVaR95 and for the mean."""
    highest = np.array([[errors(law, tail, size) for size in sizes] for tail in TAILS]).max(1)
    return [" / ".join(f"{rate:.1%}" for rate in rates) for rates in highest.T]


def _effort(law: Law, share: float) -> str:
    """The episodes within which nine evaluations in ten settle rightly."""
    found = trials(law, TAILS[0], law.risk(TAILS[0]) / share, None)
    right = [count if word == (KEPT if share < 1 else BROKEN) else math.inf for word, count in found]
    return f"{most:,.0f}" if (most := np.quantile(right, 0.9, method="higher")) < math.inf else "over 20,000"
