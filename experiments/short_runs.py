"""Runs of a few seconds, which are trained once and not scored."""

from pathlib import Path

import rsq
from rsq.runs.folder import Run

SEED = 1


def short_run(out: Path, recipe: str, frames: int, *overrides: str) -> Run:
    settings = [f"seed={SEED}", f"train.frames={frames}", "train.threads=1", "eval.episodes=0", "wandb.mode=disabled"]
    return Run(rsq.fit(recipe, [*settings, *overrides], out, resume=True))
