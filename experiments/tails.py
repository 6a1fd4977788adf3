"""Part 3: the tails of a KDE and of a normal distribution, on the costs that a replay buffer really holds."""

from pathlib import Path

import torch
from page import table
from short_runs import short_run
from torch import Tensor

from rsq import risk
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors

FRAMES, BATCHES, BATCH = 30_000, 1000, 128
PAPER = {0.9: 0.042, 0.95: 0.041, 0.99: 0.027}
SOURCES = {"simulator": [], "arena": ["env.id=arena", "env.costs=random"]}
KDE, NORMAL, EMPIRICAL = (risk.make(name) for name in ("kde", "gaussian", "empirical"))


def run(out: Path, figures: Path) -> str:
    buffers, rows = [], []
    for source, overrides in SOURCES.items():
        costs = _costs(short_run(out / "tails" / source, "paper/rho095", FRAMES, "train.keep_replay=true", *overrides))
        shares = (f"{(costs == 0).double().mean():.1%}", f"{costs.mean():.3f}", f"{costs.std():.3f}")
        buffers.append([source, f"{len(costs):,}", *shares])
        batches = costs[torch.randint(len(costs), (BATCHES, BATCH), generator=torch.Generator().manual_seed(0))]
        for beta, published in PAPER.items():
            threshold = NORMAL.var(batches, beta)
            difference = KDE.tail_probability(batches, threshold) - NORMAL.tail_probability(batches, threshold)
            cvars = [
                EMPIRICAL.cvar(costs, beta),
                *(each.cvar(batches, beta).mean() for each in (EMPIRICAL, KDE, NORMAL)),
            ]
            rows.append([source, beta, f"{difference.mean():+.3f}", published, *(f"{each:.2f}" for each in cvars)])
    header = ["Buffer", "β", "Δ tail", "The paper's", "CVaR of the buffer", "Empirical", "KDE", "Normal"]
    return f"{table(['Buffer', 'Costs', 'Zero', 'Mean', 'Standard deviation'], buffers)}\n\n{table(header, rows)}"


def _costs(run: Run) -> Tensor:
    (checkpoint,) = run.checkpoints.glob("*.pt")
    return load_tensors(checkpoint)["replay"]["held"]["violation_cost"].double()
