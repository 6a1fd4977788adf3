"""Training. Importing this package does not import torch, so that a bad recipe or folder is refused at once."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.envs.gym import Gym, id_of
from rsq.envs.gym.arguments import Objects, set_apart
from rsq.envs.secrecy import off_the_command_line
from rsq.errors import InputError, say
from rsq.recipe import Recipe
from rsq.recipe.load import recipe_for
from rsq.runs.folder import Run
from rsq.system.cpu import no_collection
from rsq.system.leniency import lenient


@lenient()
def fit(
    recipe: str | Path | Mapping[str, Any] | Recipe,
    overrides: Sequence[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    env: Any = None,
    *,
    resume: bool = False,
    callbacks: Any = (),
    loggers: Any = (),
) -> Path:
    """Train `recipe`, a path, a shipped name or a mapping, and return the run folder.

    `overrides` are "key=value" strings or a mapping. `out` is the run folder, by default a new one under runs/. `env`
    replaces the recipe's environment: it is an id, a class, a function that returns a new environment, or an
    environment. With `resume`, a run that is already in `out` goes on from its last checkpoint.
    `callbacks` and `loggers` are Lightning's, and run beside rsq's own.
    """
    loaded = recipe_for(_naming_the_baseline(recipe), _naming_the_baseline(overrides or ()), env)
    if out is None and resume:
        raise InputError("--resume needs the run's folder: add --out FOLDER.")
    run = Run(out) if out is not None else Run.fresh(Path(recipe).stem if isinstance(recipe, str | Path) else "run")
    run.check_trainable(loaded, resume)
    if run.finished():
        say(f"{run.path} has already finished.")
        return run.path

    with no_collection():
        from rsq.training.job import run_job

    with off_the_command_line():
        run_job(loaded, run, resume, callbacks, loggers)
    return run.path


def _naming_the_baseline(settings: Any, path: str = "") -> Any:
    """A recipe or its overrides, with `module:name` for a controller that is given as the class or function itself."""
    if isinstance(settings, Mapping) and path in ("", "train."):
        return {key: _naming_the_baseline(value, f"{path}{key}.") for key, value in settings.items()}
    if path != "train.baseline." or not callable(settings):
        return settings
    from rsq.envs.controllers import name_of

    if (name := name_of(settings)).startswith("<"):
        raise InputError(f"train.baseline: {name} cannot be found again by its name. Define it at the top of a module.")
    return name
