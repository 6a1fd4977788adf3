"""The commands over many runs: sweep and compare."""

import contextlib
import json
import os
import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from rsq.cli.arguments import add_command, add_trust
from rsq.errors import InputError, RsqError, say


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "sweep", sweep)
    parser.usage = "%(prog)s RECIPE... [key=a,b ...] --out DIR [--jobs N] [--ray ADDRESS|local]"
    parser.add_argument("words", nargs="+", metavar="RECIPE", help="files or shipped names, then such as seed=0,1,2")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder that holds the runs")
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at a time (default: 1, or on Ray one per CPU)")
    parser.add_argument("--ray", metavar="ADDRESS|local", help="train on a Ray cluster, or on one started here")

    parser = add_command(commands, "compare", compare)
    parser.add_argument(
        "paths", nargs="+", metavar="RUN_OR_FOLDER", help="runs, folders of runs, or controllers as module:name"
    )
    add_trust(parser)
    parser.add_argument("--html", type=Path, metavar="FILE", help="write one page with the table and figures")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the table")
    parser.add_argument("--json", action="store_true", help="print the rows as a JSON list")
    parser.add_argument("--wandb", action="store_true", help="log the table and figures to W&B")


def sweep(options: Namespace) -> None:
    """Train every combination of recipes and comma-separated overrides."""
    from rsq.study.sweep import sweep

    # A sweep's own folders have = in their names. os.path answers no where pathlib raises, for a name too long.
    overrides = [word for word in options.words if "=" in word and not os.path.isfile(word)]  # noqa: PTH113
    recipes = [word for word in options.words if word not in overrides]
    outcomes = sweep(recipes, overrides, out=options.out, jobs=options.jobs, ray=options.ray)
    for path, error in outcomes:
        print(f"{'failed' if error else 'finished':8}  {path}")
    if failed := sum(error is not None for _, error in outcomes):
        raise RsqError(f"{failed} of {len(outcomes)} runs failed. The same sweep, run again, tries only those.")
    say(f"Compare them with: {shlex.join(['rsq', 'compare', options.out])}")


def compare(options: Namespace) -> None:
    """Compare runs over their seeds, as a table, a page or a W&B run."""
    from rsq.study import tables
    from rsq.study.compare import compare

    outputs = [path for path in (options.csv, options.html) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(f"--csv and --html both name {options.csv}. Give each a file of its own.")
    with contextlib.redirect_stdout(sys.stderr):  # an environment or a controller may print
        comparison = compare(options.paths, options.trust)
    for path in outputs:
        for run in comparison.runs:
            run.check_output(path)
    for note in comparison.notes:
        say(note)
    if options.csv:
        tables.write_csv(comparison, options.csv)
        say(f"Wrote {options.csv}")
    if options.html:
        from rsq.study.page import write_page

        write_page(comparison, options.html)
        say(f"Wrote {options.html}")
    if options.wandb:
        from rsq.study.publish import publish

        publish(comparison)
    if options.json:
        print(json.dumps(tables.records(comparison)))
    else:
        tables.print_tables(comparison)
