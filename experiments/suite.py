"""Train and score the Safety-Gymnasium suite, and print its table. A second call does only what is missing."""

import argparse
import csv
import statistics
import sys
from pathlib import Path

from page import table

from rsq.console.digits import number
from rsq.errors import Interrupted, RsqError, say
from rsq.runs.folder import Run
from rsq.runs.storage import write_csv
from rsq.study.sweep import sweep
from rsq.system.cpu import cores

# The best published return / mean cost that we know of, within 3 million frames and at any length. docs/results.md has
# the sources. The limit is on the mean cost, and is 25 unless it is given.
FCSRL = "FCSRL, 2M, limit 10"
VELOCITY = {
    "Hopper": ("1,246 (T&F, 1M)", "1,716 / 7.5 (OmniSafe, 10M)"),
    "HalfCheetah": ("2,948 / 0 (T&F, 1M)", "3,025 / 0 (SafePO)"),
    "Walker2d": ("2,996 / 22.5 (OmniSafe, 1M)", "3,210 / 19 (SafePO)"),
    "Ant": ("2,909 / 2.9 (T&F, 1M)", "3,297 / 24 (SafePO)"),
    "Humanoid": ("6,179 / 5.6 (OmniSafe, 3M)", "6,624 / 5.9 (OmniSafe, 10M)"),
}
NAVIGATION = {
    "PointGoal1": (f"24.4 / 9.3 ({FCSRL})", "25.4 / 2.5 (model-based, 1M)"),
    "CarGoal1": (f"27.6 / 9.9 ({FCSRL})", "29.1 / 1.0 (model-based, 1M)"),
    "PointGoal2": (f"13.5 / 9.7 ({FCSRL})", "The same"),
    "CarGoal2": ("", "7.1 / 23.4 (OmniSafe, 10M, ended early)"),
    "PointButton1": (f"10.5 / 10.1 ({FCSRL})", "The same"),
    "PointPush1": (f"11.8 / 9.7 ({FCSRL})", "The same"),
}
PUBLISHED = VELOCITY | NAVIGATION
HEADER = [
    "Task",
    "Frames + validation",
    "Return",
    "Mean cost",
    "CVaR95",
    "Model-free, within 3M",
    "The best that we know of",
]

Results = dict[tuple[str, str], dict[str, object]]
"""By task and seed."""


def train(tasks: list[str], seeds: list[str], out: Path, jobs: int, known: Results) -> None:
    """A sweep for each family and each set of seeds that its tasks lack."""
    sweeps: dict[tuple[str, str], list[str]] = {}
    for task in tasks:
        if lacking := ",".join(seed for seed in seeds if (task, seed) not in known):
            sweeps.setdefault(("velocity" if task in VELOCITY else "navigation", lacking), []).append(id_of(task))
    for (family, lacking), ids in sweeps.items():
        sweep([f"suite/{family}"], [f"seed={lacking}", f"env.id={','.join(ids)}"], out=out, jobs=jobs)


def id_of(task: str) -> str:
    return f"Safety{task}Velocity-v1" if task in VELOCITY else f"Safety{task}-v0"


def result_of(run: Run) -> dict[str, object]:
    info, (score, *_), tasks = run.info(), run.scores(), {id_of(task): task for task in PUBLISHED}
    found = {"task": tasks[score.env], "seed": str(run.settings()["seed"]), "rsq": info["versions"]["rsq"]}
    found |= {"frames": info["frames"], "validation_frames": info["validation"]["frames_played"]}
    found |= {name: round(score.to_data()[name], 2) for name in ("episodes", "return_mean", "cost_mean", "cost_cvar95")}
    return found | {"budget": score.budget.limit, "verdict": score.verdict}


def gather(file: Path, out: Path) -> Results:
    """Add the runs in `out` that have finished to the results in `file`."""
    rows = list(csv.DictReader(file.read_text("utf-8-sig").splitlines())) if file.exists() else []
    runs = (Run(each.parent) for each in out.glob("*/run.json"))
    rows += [result_of(run) for run in runs if run.finished() and run.scores()]
    results = dict(sorted({(each["task"], each["seed"]): each for each in rows}.items()))
    if results:
        write_csv(file, list(results.values()))
    return results


def row(task: str, results: Results) -> list[object]:
    """Means over the seeds, but each seed's own CVaR95, in bold where it is over the budget."""
    if not (own := [each for each in results.values() if each["task"] == task]):
        return [task, "not run", "", "", "", *PUBLISHED[task]]
    names = "frames", "validation_frames", "return_mean", "cost_mean"
    frames, validation, earned, cost = (statistics.fmean(float(each[name]) for each in own) for name in names)
    tails = [(float(each["cost_cvar95"]), float(each["budget"])) for each in own]
    tails = ", ".join(number(each) if each <= limit else f"**{number(each)}**" for each, limit in tails)
    return [
        task,
        f"{frames / 1e6:.2g}M + {validation / 1e6:.1f}M",
        number(earned),
        number(cost),
        tails,
        *PUBLISHED[task],
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"any of {', '.join(PUBLISHED)} (default: all)")
    parser.add_argument("--seeds", default="52,53,54", help="training seeds (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/suite"), help="for the runs (%(default)s)")
    parser.add_argument("--results", type=Path, help="a CSV with a row for each finished run (OUT/results.csv)")
    parser.add_argument("--jobs", type=int, default=cores(), help="runs at a time (default: one per CPU)")
    parser.add_argument("--table", action="store_true", help="train nothing")
    options = parser.parse_intermixed_args()
    if unknown := [task for task in options.tasks if task not in PUBLISHED]:
        parser.error(f"there is no task {unknown[0]!r}. Choose from {', '.join(PUBLISHED)}.")
    file, tasks = options.results or options.out / "results.csv", options.tasks or list(PUBLISHED)
    seeds = [] if options.table else options.seeds.split(",")
    try:
        train(tasks, seeds, options.out, options.jobs, gather(file, options.out))
        results = gather(file, options.out)
    except (RsqError, Interrupted) as error:
        say(str(error))
        return error.exit_code
    print(table(HEADER, [row(task, results) for task in tasks]))
    return int(any((task, seed) not in results for task in tasks for seed in seeds))


if __name__ == "__main__":
    sys.exit(main())
