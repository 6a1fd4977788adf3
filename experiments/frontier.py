"""The tables and the figure of docs/budget.md: what a budget buys, and what each ingredient is worth."""

from pathlib import Path

from page import COLOURS, panels, save, table
from sweeps import ABLATIONS, TASK

from rsq.study import tables
from rsq.study.compare import Row, compare

COLUMNS = ("goals_per_100", "cost_mean", "cost_cvar95", "stalled_share")
PAPERS_GOALS = 448


def run(out: Path, figures: Path) -> str:
    def rows(pattern: str, env: str = "arena") -> list[Row]:
        return compare(sorted(out.glob(pattern))).by_env()[env]

    budgets = sorted(rows("budgets/rho095*"), key=_budget)
    _draw(budgets, {name: rows(f"ours/{name}_*", TASK)[0] for name in ("qr", "expectation", "rho095")}, figures)
    without = {"Nothing": rows("estimators/*kde*")[0]}
    without |= {f"{name} (`{change}`)": rows(f"ablations/{change}")[0] for change, name in ABLATIONS.items()}
    titles = [tables.COLUMNS[name].title for name in COLUMNS]
    return "\n\n".join(
        [
            table(["Budget", *titles], [[f"{_budget(row):g}", *_cells(row)] for row in budgets]),
            table(["Without", *titles], [[name, *_cells(row)] for name, row in without.items()]),
        ]
    )


def _draw(budgets: list[Row], recipes: dict[str, Row], figures: Path) -> None:
    figure, (axes,) = panels(1, 1, 7, 4)
    axes.plot(*zip(*map(_point, budgets), strict=True), "o-", color=COLOURS[0], label="arena, rho095 at a budget")
    axes.plot(*zip(*map(_point, recipes.values()), strict=True), "s", color=COLOURS[1], label=TASK)
    for row in budgets:
        axes.annotate(f"{_budget(row):g}", _point(row), (0, -14), textcoords="offset points", ha="center")
    for name, row in recipes.items():
        axes.annotate(name, _point(row), (0, 7), textcoords="offset points", ha="center", color=COLOURS[1])
    axes.axhline(PAPERS_GOALS, linestyle=":", color=COLOURS[-1], label="the paper's best, at a cost on another scale")
    axes.set(xscale="log", xlabel="CVaR95 of the episode cost", ylabel="goals per 100 episodes", ylim=(0, 1400))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False, loc="lower right")
    save(figure, figures / "frontier.png")


def _budget(row: Row) -> float:
    return row.group.settings["loss.budget"]


def _point(row: Row) -> tuple[float, float]:
    return row.figures["cost_cvar95"].value, row.figures["goals_per_100"].value


def _cells(row: Row) -> list[str]:
    return [" ".join(tables.cell(row, name)).strip() for name in COLUMNS]
