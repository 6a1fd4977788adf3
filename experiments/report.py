"""Part 1's tables and the table of estimators, from the runs of sweeps.py that have finished."""

from pathlib import Path

from curves import draw_curves
from page import table
from sweeps import RECIPES, TASK

from rsq.errors import InputError, say
from rsq.study import tables
from rsq.study.compare import Row, compare

BLOCKS = {
    "simulator": "Published, on the simulator",
    "published": "Published, on the arena",
}
# The paper's table, in the order of tables.PAPER. It has no row for AVI.
PAPERS_OWN = {
    "QR-AVI": ("-0.01", "0.05", "0.0004", "0.0004", "239", "50%"),
    "E-QR-AVI": ("-0.01", "0.06", "0.0003", "0.0032", "329", "75%"),
    "ρ-QR-AVI, β = 0.9": ("-0.01", "0.05", "0.0003", "0.0023", "448", "100%"),
    "ρ-QR-AVI, β = 0.95": ("-0.01", "0.05", "0.0003", "0.0023", "448", "100%"),
}
TRAINING = ["Trained on", "Frames", "Seeds"]


def run(out: Path, figures: Path) -> str:
    return "\n\n".join([*_results(out, figures), *_estimators(out)])


def _results(out: Path, figures: Path) -> list[str]:
    if not (folders := [out / block for block in BLOCKS if any(out.glob(f"{block}/*/run.json"))]):
        raise InputError(f"{out} holds no runs to report. Train one of {', '.join(BLOCKS)} first.")
    comparison = compare(folders)
    for note in comparison.notes:
        say(note)
    rows = sorted(comparison.by_env().get(TASK, []), key=lambda row: RECIPES.index(_recipe(row)))
    if not rows:
        raise InputError(f"No run in {out} has finished with a score on {TASK}.")
    blocks = {title: [row for row in rows if _folder(row).parent.name == block] for block, title in BLOCKS.items()}
    draw_curves({title: {_recipe(row): row for row in each} for title, each in blocks.items() if each}, figures)
    rows = [row for each in blocks.values() for row in each]

    theirs = [[f"The paper's {name}", "simulator", "not given", "not given", *own] for name, own in PAPERS_OWN.items()]
    like_theirs = [
        [f"`{_name(row)}`", *_training(row), *(_cell(row, name, name == "goals_per_100") for name in tables.PAPER)]
        for row in rows
    ]
    beyond = [[f"`{_name(row)}`", *_training(row), *(_cell(row, name) for name in tables.OURS)] for row in rows]
    return [
        table(["Recipe", *TRAINING, *map(_title, tables.PAPER)], theirs + like_theirs),
        table(["Recipe", *TRAINING, *map(_title, tables.OURS)], beyond),
        f"{tables.INTERVALS} {tables.ONE_SEED}",
        "![Training curves: means over the seeds, in bands from the least to the greatest](figures/training.png)",
    ]


def _estimators(out: Path) -> list[str]:
    if not (runs := sorted(out.glob("estimators/rho095_*"))):
        return []
    names = ["goals_per_100", *tables.OURS]
    rows = [
        [f"`{row.group.settings['estimator.name']}`", *_training(row), *(_cell(row, name) for name in names)]
        for row in compare(runs).by_env().get("arena", [])
    ]
    return [table(["Estimator", *TRAINING, *map(_title, names)], rows)]


def _folder(row: Row) -> Path:
    return row.members[0].run.path


def _name(row: Row) -> str:
    """A sweep's folders begin with the recipe, as in paper-qr_seed=1."""
    return _folder(row).name.partition("_")[0].replace("-", "/")


def _recipe(row: Row) -> str:
    return _name(row).removeprefix("paper/")


def _training(row: Row) -> list[object]:
    settings = row.group.settings
    return [settings["env.id"].replace(TASK, "simulator"), f"{settings['train.frames']:,}", len(row.members)]


def _title(name: str) -> str:
    title = tables.COLUMNS[name].title
    return title[0].upper() + title[1:]


def _cell(row: Row, name: str, with_interval: bool = True) -> str:
    value, interval = tables.cell(row, name)
    return f"{value} {interval}".strip() if with_interval else value
