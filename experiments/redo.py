"""Redo the experiments behind the tables and figures in docs/."""

import argparse
import sys
from pathlib import Path

import accuracy
import ingredients
import practitioners
import report
import rules
import sweeps
import tails
import theorem
import verdicts
import weights

from rsq.errors import Interrupted, RsqError, say
from rsq.runs.storage import write_text
from rsq.system.cpu import cores, one_thread

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
SWEEPS = {each.__name__: each for each in (sweeps.published, sweeps.simulator, sweeps.estimators, sweeps.ablations)}
WRITERS = {
    each.__name__: each.run for each in (report, ingredients, rules, weights, accuracy, tails, theorem, verdicts)
}
WRITERS |= {"plants": practitioners.plants, "packages": practitioners.published}
PARTS = [*SWEEPS, *WRITERS]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="for the runs and tables (%(default)s)")
    parser.add_argument("--jobs", type=int, default=cores(), help="runs at a time (default: one per CPU)")
    options = parser.parse_intermixed_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    try:
        for part in options.parts or PARTS:
            say(f"== {part}")
            if part in SWEEPS:
                SWEEPS[part](options.out, options.jobs)
                continue
            with one_thread():
                text = WRITERS[part](options.out, FIGURES) + "\n"
            write_text(options.out / f"{part}.md", text)
            print(text)
    except (RsqError, Interrupted) as error:
        say(str(error))
        return error.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main())
