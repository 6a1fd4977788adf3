"""The tables and the figure of docs/budget.md: what a budget buys, and what each ingredient is worth."""

from pathlib import Path

from page import table
from sweeps import ABLATIONS, ARENA_EPISODES, BUDGETS

import rsq
from rsq.digits import number
from rsq.run import Run
from rsq.study import tables
from rsq.study.compare import Row, compare
from rsq.study.figures import frontier_plot

COLUMNS = ("goals_per_100", "cost_mean", "cost_cvar95", "stalled_share")


def run(out: Path, figures: Path) -> str:
    def row(pattern: str) -> Row:
        return compare(sorted(out.glob(pattern))).by_env()["arena"][0]

    runs = sorted(out.glob("ours/rho095_*"))
    frontier_plot([Run.open(runs[0]).frontier("arena")]).write(figures / "frontier.png")
    without = {"Nothing": row("estimators/*kde*")}
    without |= {f"{name} (`{change}`)": row(f"ablations/{change}") for change, name in ABLATIONS.items()}
    titles = [tables.COLUMNS[name].title for name in COLUMNS]
    return "\n\n".join(
        [
            table(["Budget", "Goals", "CVaR95", "Verdict"], [_dialled(runs, budget) for budget in BUDGETS]),
            table(["Without", *titles], [[name, *_cells(each)] for name, each in without.items()]),
        ]
    )


def _dialled(runs: list[Path], budget: float) -> list[str]:
    """A cell has each run's figure."""
    scores = [rsq.evaluate(each, env="arena", episodes=ARENA_EPISODES, budget=budget, settle=True) for each in runs]
    cells = [" / ".join(number(score[name]) for score in scores) for name in ("goals_per_100", "cost_cvar95")]
    return [f"{budget:g}", *cells, " / ".join(score["budget"]["verdict"] for score in scores)]


def _cells(row: Row) -> list[str]:
    return [tables.cell(row, name)[0] for name in COLUMNS]
