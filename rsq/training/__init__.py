"""Training. Importing this package does not import torch, so that a bad recipe or folder is refused at once."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.envs import Gym
from rsq.errors import InputError, say
from rsq.recipe import Recipe, load_recipe
from rsq.run import Run

__all__ = ["fit"]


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
    replaces the recipe's environment: it is an id, a function that returns a new Gymnasium environment, or an
    environment to copy. With `resume`, a run that is already in `out` goes on from its last checkpoint.
    `callbacks` and `loggers` are Lightning's, and run beside rsq's own.
    """
    resolved = _with_environment(recipe, overrides or (), env)
    if out is None and resume:
        raise InputError("--resume needs the run's folder: add --out FOLDER.")
    run = Run(out) if out is not None else Run.fresh(Path(recipe).stem if isinstance(recipe, str | Path) else "run")
    run.check_trainable(resolved, resume)
    if run.finished():
        say(f"{run.path} has already finished.")
        return run.path

    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

    from rsq.training.job import run_job

    run_job(resolved, run, resume, _all_of(Callback, callbacks), _all_of(Logger, loggers))
    return run.path


def _all_of(kind: type, given: Any) -> list[Any]:
    listed = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if wrong := [each for each in listed if not isinstance(each, kind)]:
        raise InputError(f"{wrong[0]!r} is not an instance of a {kind.__name__} from lightning.pytorch.")
    return listed


def _with_environment(source: Any, overrides: Sequence[str] | Mapping[str, Any], env: Any) -> Recipe:
    if env is None:
        return load_recipe(source, overrides)
    env_id, factory = env, None
    if not isinstance(env, str):
        from rsq.envs.gym.stepper import factory_of

        env_id, factory = factory_of(env)
    if isinstance(overrides, Mapping):
        recipe = load_recipe(source, {**overrides, "env.id": env_id})
    else:
        recipe = load_recipe(source, [*([overrides] if isinstance(overrides, str) else overrides), f"env.id={env_id}"])
    if factory and isinstance(recipe.env, Gym):
        return recipe.model_copy(update={"env": recipe.env.built_by(factory)})
    return recipe
