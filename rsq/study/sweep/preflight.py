"""Find the mistakes that a valid recipe can still hold, before a sweep starts any run."""

import contextlib
import sys

from rsq.envs import Environment
from rsq.errors import InputError
from rsq.runs.folder import Run
from rsq.study.sweep.plan import Job


def check_sources(jobs: list[Job]) -> None:
    """A run that has no checkpoint needs the policy that it starts from."""
    for recipe, run in jobs:
        if (folder := recipe.train.start_from) and not run.has_checkpoint():
            source = Run(folder)
            if not (source.exists() and source.policy_file.exists()):
                raise InputError(f"train.start_from: {folder} is not a run with a policy. Name a finished run.")


def check_environments(jobs: list[Job]) -> None:
    """Build one copy of each, so that a mistyped id is found now and not when its turn comes."""
    checked: list[tuple[Environment, str | None]] = []
    for recipe, _ in jobs:
        places = recipe.env, recipe.eval.env if recipe.eval.episodes else None
        if places in checked:
            continue
        checked.append(places)
        # An environment may print.
        with contextlib.redirect_stdout(sys.stderr), contextlib.closing(recipe.env.make(1)) as batch:
            if places[1] not in (None, recipe.env.id):
                from rsq.evaluation.places import places_to_score  # imports torch

                places_to_score(recipe.env, recipe.eval, batch.spaces)
