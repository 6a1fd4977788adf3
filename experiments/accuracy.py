"""Part 3: the error of each CVaR estimator against the number of samples of a heavy-tailed cost."""

from pathlib import Path

import numpy as np
import torch
from page import table
from scipy import stats

from rsq import risk
from rsq.networks import Network

BETA, SIZES, REPEATS = 0.95, (100, 1000, 10_000), 200
# The paper says only "heavy tailed on (0, 1]". This is Pareto's law of index 1.5 on [0.02, 1], whose mean is its 0.05.
COST = stats.truncpareto(1.5, 50, scale=0.02)
ESTIMATORS = {
    "KDE, bandwidth 0.3": risk.make("kde", bandwidth=0.3),
    "KDE, Scott's rule": risk.make("kde"),
    "Empirical": risk.make("empirical"),
    "Gaussian": risk.make("gaussian"),
}


def run(out: Path, figures: Path) -> str:
    truth = COST.expect(lb=COST.ppf(BETA), conditional=True)
    generator, count = np.random.default_rng(0), Network().quantiles
    samples = [torch.from_numpy(COST.rvs((REPEATS, size), generator)) for size in SIZES]
    quantiles = torch.from_numpy(COST.ppf((np.arange(count) + 0.5) / count))
    rows = []
    for name, estimator in ESTIMATORS.items():
        errors = [estimator.cvar(each, BETA) / truth - 1 for each in samples]
        cells = [f"{error.abs().mean():.1%} ({error.mean():+.1%})" for error in errors]
        rows.append([name, *cells, f"{estimator.cvar(quantiles, BETA) / truth - 1:+.1%}"])
    header = [f"Error in a CVaR of {truth:.3f}", *(f"{size:,} samples" for size in SIZES), f"{count} exact quantiles"]
    return table(header, rows)
