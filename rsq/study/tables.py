"""A comparison as a table: for the terminal, as CSV, and as plain data for JSON."""

import csv
import io
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

from rsq.console.digits import number
from rsq.envs.counts import Figure, counts
from rsq.evaluation import scores
from rsq.runs.storage import write_text
from rsq.study.compare import Comparison, Row
from rsq.study.groups import printable
from rsq.verdict import NOT_KNOWN, OPEN, overall
from rsq.verdict.score import Judgement, deciding

FILE_WIDTH, GAP = 1000, 2  # characters: output that is not a terminal is never folded

# The paper prints a cost-to-go of -0.01, which is one step's stage cost. A discounted sum is about 90 times that.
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
LEADING = {
    "return_mean": OURS["return_mean"],
    "risk": Figure("risk", "What the budget bounds. Its interval spans those that the runs were judged by."),
    "budget": Figure("budget", "The most risk that is allowed, and its measure."),
    "verdict": Figure("verdict", "As from `rsq eval`, for each run. The group's is the worst of them."),
}
FIGURES = (*COLUMNS, "violation_cost_sd", "cost_var95", "risk_loss")
"""Those that CSV and JSON hold, beside the verdict's."""
VERDICT = {"risk": "risk", "budget": "limit", "measure": "measure", "verdict": "verdict"}  # and their judgement's keys

INTERVALS = "Means over training seeds, with 95% intervals from a bootstrap over the seeds and then their episodes."
OF_RISK = "The risk's interval spans those that its runs were judged by, and a group's verdict is its worst run's."
ONE_SEED = "With one seed, an interval covers the episodes alone, and says nothing of how training varies."


def records(comparison: Comparison) -> list[dict[str, Any]]:
    """The rows as plain data, which is what --json prints. A figure or interval that does not apply is None."""
    return [_record(row) for row in comparison.rows]


def _record(row: Row) -> dict[str, Any]:
    judged = budgets(row)
    whole = _plain(deciding(judged)[1], row) if judged else {}
    lacking = {name for name in scores.unseen(row.episodes) if not any(name in score.figures for score in row.scores)}
    figures = {name: each for name, each in row.figures.items() if name not in lacking}
    return {
        "label": row.group.label,
        "env": row.env,
        "seeds": [member.seed for member in row.members],
        "one_seed": len(row.members) == 1,
        "episodes": sum(len(episodes["seed"]) for episodes in row.episodes),
        **{name: whole.get(key) for name, key in VERDICT.items()},
        "verdicts": verdicts(row),
        "budgets": {key: _plain(each, row) for key, each in judged.items() if key} or None,
        "provided": list(
            dict.fromkeys(line for each in row.scores if each.judgements for line in each.budget.provided)
        ),
        "remarks": list(dict.fromkeys(line for score in row.scores for line in score.remarks())),
        **{name: figures[name].value if name in figures else None for name in FIGURES},
        "intervals": {name: figures[name].interval if name in figures else None for name in FIGURES}
        | {"risk": whole.get("interval")},
        "train_env": row.group.settings.get("env.id"),
        "train_frames": row.group.settings.get("train.frames"),
        "differences": row.group.differences,
        "runs": [str(member.run.path) for member in row.members if not row.group.is_controller],
    }


def budgets(row: Row) -> dict[str, Judgement]:
    """The judgement on each of the row's budgets, over all of its runs."""
    found = {}
    for risk, limit in row.budgets().items():
        if estimate := row.risks.get(risk):
            words = [
                each.judgements[risk.key].verdict if risk.key in each.judgements else NOT_KNOWN for each in row.scores
            ]
            found[risk.key] = Judgement(limit, estimate.value, list(estimate.interval or ()), overall(words))
    return found


def _plain(judged: Judgement, row: Row) -> dict[str, Any]:
    figures = {
        name: value for name, value in judged.to_data().items() if name in (*VERDICT.values(), "interval", "needs")
    }
    return figures | {"measure": _measure(row)}


def _measure(row: Row) -> str:
    return next(iter(row.budgets())).name


def verdicts(row: Row) -> list[str]:
    return [score.verdict for score in row.scores if score.verdict]


def flat_records(comparison: Comparison) -> list[dict[str, Any]]:
    """`records` with one value in each cell: seeds are counted, and an interval is NAME_low and NAME_high."""
    table, found = [], records(comparison)
    keys = dict.fromkeys(key for record in found for key in record["budgets"] or ())
    for record in found:
        cells = {key: record[key] for key in ("label", "env", "seeds", "one_seed", "episodes")}
        cells["seeds"] = len(record["seeds"])
        for name in FIGURES:
            low, high = record["intervals"][name] or (None, None)
            cells |= {name: record[name], f"{name}_low": low, f"{name}_high": high}
        cells |= {key: record[key] for key in ("train_env", "train_frames")}
        cells |= {"runs": printable("; ".join(record["runs"])), **{name: record[name] for name in VERDICT}}
        cells["risk_low"], cells["risk_high"] = record["intervals"]["risk"] or (None, None)
        for key in keys:
            own = (record["budgets"] or {}).get(key, {})
            cells |= {printable(f"{name}.{key}"): own.get(VERDICT[name]) for name in ("risk", "budget", "verdict")}
        table.append(cells | {"remarks": printable(" ".join(record["remarks"]))})
    return table


def write_csv(comparison: Comparison, path: Path) -> None:
    table = flat_records(comparison)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)  # some locales split at a semicolon
    writer.writerow(table[0])
    writer.writerows(map(_inert, cells.values()) for cells in table)
    write_text(path, text.getvalue())


def print_tables(comparison: Comparison) -> None:
    """For each environment, the leading columns, ours and the paper's, in as many tables as the width asks for."""
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else FILE_WIDTH)
    for env, rows in comparison.by_env().items():
        console.print(heading(env), style="bold")
        labels = ["group", *(row.group.label for row in rows)]
        seeds = ["seeds", *map(seeds_of, rows)]
        label_width = min(_width(labels), max(20, console.width // 4))
        leading, ours, paper = shown(rows)
        for columns in (leading | ours, paper):
            cells = [
                [column.title, *("\n".join(cell(row, name)) for row in rows)]
                for name, column in columns.items()
                if any(cell(row, name)[0] != "-" for row in rows)
            ]
            for part in _side_by_side(cells, console.width - label_width - GAP - _width(seeds)):
                table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, GAP - 1, 0, 0))
                table.add_column(labels[0], width=label_width, overflow="fold")
                for column in (seeds, *part):
                    table.add_column(column[0], width=_width(column), overflow="fold")
                for line in list(zip(labels, seeds, *part, strict=True))[1:]:
                    table.add_row(*line)
                console.print(table, "")
            if columns is not paper and (beside := beside_verdicts(rows)):
                console.print("\n".join(beside) + "\n", soft_wrap=True)
    for remark in remarks(comparison):
        console.print(remark, soft_wrap=True)


def shown(rows: list[Row]) -> list[dict[str, Figure]]:
    """The leading columns, our others and the paper's, without those of a count that the rows' task does not have."""
    hidden = scores.unseen(episodes for row in rows for episodes in row.episodes) | LEADING.keys()
    return [LEADING, *({name: each for name, each in kind.items() if name not in hidden} for kind in (OURS, PAPER))]


def beside_verdicts(rows: list[Row]) -> list[str]:
    """The circumstances of the rows' episodes, and what their verdicts rest on."""
    labels: dict[str, dict[str, None]] = {}
    for row in rows:
        for line in (line for score in row.scores for line in score.remarks()):
            labels.setdefault(line, {})[row.group.label] = None
    lines = [line if len(each) == len(rows) else f"{'; '.join(each)}: {line}" for line, each in labels.items()]
    if any(OPEN in verdicts(row) for row in rows):
        lines.append("`rsq eval RUN --settle` plays on until a verdict is known.")
    return [printable(line) for line in lines]


def heading(env: str | None) -> str:
    return f"Scored on {env}" if env else "Not scored"


def seeds_of(row: Row) -> str:
    if row.group.is_controller:
        return "-"
    return "one seed" if len(row.members) == 1 else str(len(row.members))


def cell(row: Row, name: str) -> tuple[str, str]:
    """A figure and its interval as text, or for several budgets a line for each."""
    if name in VERDICT:
        return _judged(row, name)
    if name not in row.figures:
        return "-", ""
    value, interval, _ = row.figures[name]
    scale, unit = (100, "%") if COLUMNS[name].percent else (1, "")
    ends = f"[{number(scale * interval[0])}, {number(scale * interval[1])}]" if interval else ""
    return number(scale * value) + unit, ends


def _judged(row: Row, name: str) -> tuple[str, str]:
    judged = {printable(f"{key} " if key else ""): each for key, each in budgets(row).items()}
    if not judged:
        return "none" if name == "budget" and row.scores else "-", ""
    if name == "budget":
        return "\n".join(f"{key}{each.limit:g}" for key, each in judged.items()), _measure(row)
    if name == "verdict":
        counted = Counter(verdicts(row))
        details = [f"{key.strip()}: {each.verdict}" for key, each in judged.items() if key]
        details += [f"{count} of {counted.total()}: {word}" for word, count in counted.items() if len(counted) > 1]
        return overall(counted), "\n".join(details)
    lines = [(key + number(each.risk), "[{}, {}]".format(*map(number, each.interval))) for key, each in judged.items()]
    return lines[0] if len(lines) == 1 else ("\n".join(map(" ".join, lines)), "")


def remarks(comparison: Comparison) -> list[str]:
    """How to read the tables."""
    lines = [INTERVALS]
    if any(len(row.members) == 1 for row in comparison.rows):
        lines.append(ONE_SEED)
    if any(map(verdicts, comparison.rows)):
        lines.append(OF_RISK)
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
        return ("'" if value.lstrip().startswith(("=", "+", "-", "@")) else "") + printable(value)
    return value
