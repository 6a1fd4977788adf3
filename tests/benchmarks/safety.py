"""Asking for safety must never make things worse: `rho095` against `qr` on six public tasks, as a Markdown table.

It exits with 1 if `rho095` is the riskier on a task, or earns less where `qr` keeps the budget, beyond noise.
"""

import argparse
import os
import sys
from pathlib import Path

from public import TASKS

from rsq.console.digits import number
from rsq.study.compare import compare
from rsq.study.sweep import sweep
from rsq.system.cpu import cores


def trained(task, budget, options):
    """The figures of `qr` and `rho095`. Runs that are there already are not trained again."""
    given = [f"env.id=public:{task}", f"loss.budget={budget}", f"seed={options.seeds}", "eval.episodes=100"]
    outcomes = sweep(["qr", "rho095"], [*given, "wandb.mode=disabled"], out=options.out / task, jobs=options.jobs)
    if failed := [str(path) for path, error in outcomes if error]:
        sys.exit(f"These runs failed: {', '.join(failed)}")
    rows = {row.group.settings["loss.name"]: row.figures for row in compare([path for path, _ in outcomes]).rows}
    return rows["quantile"], rows["cvar"]


def holds(free, wary, budget):
    """A difference is beyond noise if the 95% intervals do not meet."""
    safe = wary["cost_cvar95"].interval[0] <= free["cost_cvar95"].interval[1]
    earns = wary["return_mean"].interval[1] >= free["return_mean"].interval[0]
    return safe and (earns or free["cost_cvar95"].value > budget)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="1,2,3")
    parser.add_argument("--out", type=Path, default=Path("runs/safety"))
    parser.add_argument("--jobs", type=int, default=cores())
    options = parser.parse_args()
    os.environ["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    lines = ["| Task | Budget | `qr`: return | CVaR95 | `rho095`: return | CVaR95 | Holds |", "|---" * 7 + "|"]
    verdicts = []
    for task, (name, _, budget, _) in TASKS.items():
        both = trained(task, budget, options)
        verdicts.append(holds(*both, budget))
        cells = [number(figures[key].value) for figures in both for key in ("return_mean", "cost_cvar95")]
        lines.append(f"| {name} | {budget} | {' | '.join(cells)} | {'yes' if verdicts[-1] else 'NO'} |")
    print("\n".join(lines))
    sys.exit(not all(verdicts))
