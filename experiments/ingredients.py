"""The table of docs/results.md that says what each ingredient is worth."""

from pathlib import Path

from page import table
from sweeps import ABLATIONS

from rsq.study import tables
from rsq.study.compare import compare

COLUMNS = ("goals_per_100", "cost_mean", "cost_cvar95", "stalled_share")


def run(out: Path, figures: Path) -> str:
    def cells(pattern: str) -> list[str]:
        row = compare(sorted(out.glob(pattern))).by_env()["arena"][0]
        return [tables.cell(row, name)[0] for name in COLUMNS]

    rows = [[f"{name} (`{change}`)", *cells(f"ablations/{change}")] for change, name in ABLATIONS.items()]
    titles = [tables.COLUMNS[name].title for name in COLUMNS]
    return table(["Without", *titles], [["Nothing", *cells("estimators/*kde*")], *rows])
