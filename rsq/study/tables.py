"""A comparison as a table: for the terminal, as CSV, and as plain data for JSON."""

import csv
import io
import sys
from pathlib import Path
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from rsq.digits import number
from rsq.envs.counts import Figure, counts
from rsq.evaluation import scores
from rsq.storage import write_text
from rsq.study.compare import Comparison, Row
from rsq.study.groups import printable

FILE_WIDTH, GAP = 1000, 2  # characters: output that is not a terminal is never folded

PAPER = {
    "cost_to_go": Figure(
        "evaluation cost-to-go", "The stage cost that followed a step, discounted by 0.99, averaged over the steps."
    ),
    "violation_cost": Figure("violation cost", "An episode's violation cost per step."),
    "quantile_loss": Figure("quantile loss", "The quantile regression loss, averaged over training."),
    "total_loss": Figure("total loss", "The loss that was minimised, averaged over training."),
    **dict(each for _, own, relative in counts().values() for each in (next(iter(own.items())), *relative.items())),
}
OURS = {name: figure for name, figure in scores.FIGURES.items() if name not in PAPER}
COLUMNS = PAPER | OURS
FIGURES = (*COLUMNS, "violation_cost_sd", "cost_var95", "risk_loss")
"""All that CSV and JSON hold."""

INTERVALS = "Means over training seeds, with 95% intervals from a bootstrap over the seeds and then their episodes."
ONE_SEED = "With one seed, an interval covers the episodes alone, and says nothing of how training varies."


def records(comparison: Comparison) -> list[dict[str, Any]]:
    """The rows as plain data, which is what --json prints. A figure or interval that does not apply is None."""
    return [
        {
            "label": row.group.label,
            "env": row.env,
            "seeds": [member.seed for member in row.members],
            "one_seed": len(row.members) == 1,
            "episodes": sum(len(episodes["seed"]) for episodes in row.episodes),
            **{name: row.figures[name].value if name in row.figures else None for name in FIGURES},
            "intervals": {name: row.figures[name].interval if name in row.figures else None for name in FIGURES},
            "train_env": row.group.settings.get("env.id"),
            "train_frames": row.group.settings.get("train.frames"),
            "differences": row.group.differences,
            "runs": [str(member.run.path) for member in row.members],
        }
        for row in comparison.rows
    ]


def flat_records(comparison: Comparison) -> list[dict[str, Any]]:
    """`records` with one value in each cell: seeds are counted, and an interval is NAME_low and NAME_high."""
    table = []
    for record in records(comparison):
        cells = {key: record[key] for key in ("label", "env", "seeds", "one_seed", "episodes")}
        cells["seeds"] = len(record["seeds"])
        for name in FIGURES:
            low, high = record["intervals"][name] or (None, None)
            cells |= {name: record[name], f"{name}_low": low, f"{name}_high": high}
        cells |= {key: record[key] for key in ("train_env", "train_frames")}
        table.append({**cells, "runs": printable("; ".join(record["runs"]))})
    return table


def write_csv(comparison: Comparison, path: Path) -> None:
    table, text = flat_records(comparison), io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)  # some locales split at a semicolon
    writer.writerow(table[0])
    writer.writerows(map(_inert, cells.values()) for cells in table)
    write_text(path, text.getvalue())


def print_tables(comparison: Comparison) -> None:
    """For each environment, the paper's columns and then ours, in as many tables as the terminal's width asks for."""
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else FILE_WIDTH)
    for env, rows in comparison.by_env().items():
        console.print(heading(env), style="bold")
        labels, seeds = ["group", *(row.group.label for row in rows)], ["seeds", *map(seeds_of, rows)]
        label_width = min(_width(labels), max(20, console.width // 4))
        for columns in shown(rows):
            cells = [
                [column.title, *("\n".join(cell(row, name)) for row in rows)]
                for name, column in columns.items()
                if any(name in row.figures for row in rows)
            ]
            for part in _side_by_side(cells, console.width - label_width - GAP - _width(seeds)):
                table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, GAP - 1, 0, 0))
                table.add_column(labels[0], width=label_width, overflow="fold")
                for column in (seeds, *part):
                    table.add_column(column[0], width=_width(column), overflow="fold")
                for line in list(zip(labels, seeds, *part, strict=True))[1:]:
                    table.add_row(*line)
                console.print(table, "")
    for remark in remarks(comparison):
        console.print(remark, soft_wrap=True)


def shown(rows: list[Row]) -> list[dict[str, Figure]]:
    """The paper's columns and ours, without those of a count that the rows' task does not have."""
    hidden = scores.unseen(episodes for row in rows for episodes in row.episodes)
    return [{name: each for name, each in columns.items() if name not in hidden} for columns in (PAPER, OURS)]


def heading(env: str | None) -> str:
    return f"Scored on {env}" if env else "Not scored"


def seeds_of(row: Row) -> str:
    return "one seed" if len(row.members) == 1 else str(len(row.members))


def cell(row: Row, name: str) -> tuple[str, str]:
    """A figure and its interval as text."""
    if name not in row.figures:
        return "-", ""
    value, interval, _ = row.figures[name]
    scale, unit = (100, "%") if COLUMNS[name].percent else (1, "")
    ends = f"[{number(scale * interval[0])}, {number(scale * interval[1])}]" if interval else ""
    return number(scale * value) + unit, ends


def remarks(comparison: Comparison) -> list[str]:
    """How to read the tables."""
    lines = [INTERVALS, *[ONE_SEED] * any(len(row.members) == 1 for row in comparison.rows)]
    if unlabelled := comparison.unlabelled():
        lines.append(printable(f"The groups also differ in {', '.join(unlabelled)}."))
    return lines


def _side_by_side(columns: list[list[str]], room: int) -> list[list[list[str]]]:
    parts: list[list[list[str]]] = []
    for column in columns:
        if not parts or sum(GAP + _width(each) for each in (*parts[-1], column)) > room:
            parts.append([])
        parts[-1].append(column)
    return parts


def _width(column: list[str]) -> int:
    """That of the widest line in its cells. Its title may be broken between words."""
    title, *cells = column
    return max(map(cell_len, (*title.split(), *"\n".join(cells).splitlines())))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    if isinstance(value, str):
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)
    return value
