"""Training. Importing this package does not import torch, so that a bad recipe or folder is refused at once."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.envs.gym import Gym, id_of
from rsq.envs.gym.arguments import Objects, set_apart
from rsq.envs.secrecy import off_the_command_line
from rsq.errors import InputError, say
from rsq.recipe import Recipe, load_recipe
from rsq.runs.folder import Run
from rsq.system.cpu import no_collection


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
    loaded = _with_environment(recipe, overrides or (), env)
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


def _with_environment(source: Any, overrides: Any, env: Any) -> Recipe:
    """The recipe, whose environment holds whatever was passed from Python."""
    objects: Objects = dict(source.env.objects) if isinstance(source, Recipe) and isinstance(source.env, Gym) else {}
    source = set_apart(source, objects)
    overrides = set_apart(overrides, objects)
    if env is not None and isinstance(overrides, Mapping):
        overrides = {**overrides, "env.id": id_of(env)}
    elif env is not None:
        overrides = [*([overrides] if isinstance(overrides, str) else overrides), f"env.id={id_of(env)}"]
    recipe = load_recipe(source, overrides)
    if not isinstance(recipe.env, Gym):
        return recipe
    options = recipe.env.holding(objects | recipe.env.objects)
    return recipe.model_copy(update={"env": options if isinstance(env, str | None) else options.built_by(env)})
