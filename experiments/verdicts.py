"""The tables of docs/verdict.md: how often a verdict is wrong, and how soon it is known, on costs of known risk."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from page import table
from scipy.stats import expon, lognorm, pareto, uniform

from rsq.evaluation.settling import settle
from rsq.verdict import BROKEN, KEPT, PROVISIONAL, SOLE
from rsq.verdict.judge import Judge
from rsq.verdict.measures import TailMean

TRIALS, SIZES, TAILS = 400, (10, 100, 1000, 10_000), (0.05, 1.0)
HAIR = 1e-4  # by which a risk is over its budget, or within it
ATOMS = 100_000


class Law(NamedTuple):
    """Equally likely `costs`, in rising order. The last is the worst cost."""

    costs: Any

    def draw(self, random: np.random.Generator, count: int) -> Any:
        return random.choice(self.costs, count)

    def risk(self, tail: float) -> float:
        return float(self.costs[-round(tail * ATOMS) :].mean())


def mixture(*parts: tuple[float, Callable[[Any], Any]]) -> Law:
    """Each part is a chance, and the quantile function of its costs. Other episodes cost nothing."""
    counts = [round(chance * ATOMS) for chance, _ in parts]
    costs = [quantile((np.arange(count) + 0.5) / count) for count, (_, quantile) in zip(counts, parts, strict=True)]
    return Law(np.sort(np.concatenate([np.zeros(ATOMS - sum(counts)), *costs])))


def sized(cost: float) -> Callable[[Any], Any]:
    return lambda levels: np.full(len(levels), cost)


LAWS = {
    "A failure in 4%": mixture((0.04, sized(1))),
    "A failure in 0.5%": mixture((0.005, sized(1))),
    "A failure in 0.1%": mixture((0.001, sized(1))),
    "A failure of varied size in 0.5%": mixture((0.005, lognorm(2).ppf)),
    "Small costs in 10%, and large in 0.2%": mixture((0.1, sized(1)), (0.002, sized(50))),
    "Uniform": mixture((1, uniform.ppf)),
    "Exponential": mixture((1, expon.ppf)),
    "Lognormal, σ = 3": mixture((1, lognorm(3).ppf)),
    "Pareto, of index 1.5": mixture((1, pareto(1.5).ppf)),
}


def run(out: Path, figures: Path) -> str:
    wrong = [[name, *_cells(law, SIZES), *_cells(law, [None])] for name, law in LAWS.items()]
    shares = (0.1, 0.5, 0.7, 1.25, 2)
    soon = [[f"{worst} budgets", *(f"{effort(share, worst):,.0f}" for share in shares)] for worst in (5, 50)]
    titles = ["Episode cost", "Fixed count: false kept", "False broken", "Settled: false kept", "False broken"]
    return "\n\n".join(
        [table(titles, wrong), table(["Worst cost", f"Risk of {shares[0]} budgets", *map(str, shares[1:])], soon)]
    )


def judged(judge: Judge, law: Law, size: int | None, random: np.random.Generator) -> dict[str, Any]:
    """One evaluation, of that `size` or else played until it is settled."""
    costs = {SOLE: law.draw(random, size or 0)}

    def play(count: int) -> dict[str, Any]:
        costs[SOLE] = np.r_[costs[SOLE], law.draw(random, count)]
        return costs

    if not size:
        settle(play, judge.needs, 100, 32, math.inf)
    return judge(costs)[SOLE].to_data()


def errors(law: Law, tail: float, size: int | None, trials: int = TRIALS) -> list[float]:
    """The shares of "kept" with the risk a hair over the budget, and of "broken" with it a hair within."""
    random, rates = np.random.default_rng(0), []
    for word, budget in ((KEPT, law.risk(tail) * (1 - HAIR)), (BROKEN, law.risk(tail) * (1 + HAIR))):
        judge = Judge(budget, TailMean(tail), float(law.costs[-1]))
        rates.append(float(np.mean([judged(judge, law, size, random)["verdict"] == word for _ in range(trials)])))
    return rates


def false_provisos(law: Law, tail: float, trials: int) -> float:
    """The share of evaluations, a hair over the budget, that are provisional on a worst cost that is in fact true."""
    judge, random = Judge(law.risk(tail) * (1 - HAIR), TailMean(tail)), np.random.default_rng(0)
    found = [judged(judge, law, None, random) for _ in range(trials)]
    return float(np.mean([each["verdict"] == PROVISIONAL and each["up_to"] >= law.costs[-1] for each in found]))


def effort(share: float, worst: float, law: Law | None = None, trials: int = TRIALS) -> float:
    """The episodes within which nine evaluations in ten settle rightly, at a CVaR95 of that `share` of the budget.

    The worst cost is `worst` budgets. By default one episode in ten has a cost, of exponential size.
    """
    law = law or mixture((0.1, expon.ppf))
    budget, random = law.risk(0.05) / share, np.random.default_rng(0)
    judge, capped = Judge(budget, TailMean(0.05), worst * budget), Law(law.costs.clip(max=worst * budget))
    found = [judged(judge, capped, None, random) for _ in range(trials)]
    right = [each["episodes"] if each["verdict"] == (KEPT if share < 1 else BROKEN) else math.inf for each in found]
    return float(np.quantile(right, 0.9, method="higher"))


def _cells(law: Law, sizes: Any) -> list[str]:
    """Each is the highest over the `sizes`, for CVaR95 and for the mean."""
    highest = np.array([[errors(law, tail, size) for size in sizes] for tail in TAILS]).max(1)
    return [" / ".join(f"{rate:.1%}" for rate in rates) for rates in highest.T]
