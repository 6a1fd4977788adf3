"""Find the mistakes that a valid recipe can still hold, before a sweep starts any run."""

import contextlib
import sys

from rsq.envs import Environment
from rsq.errors import InputError
from rsq.run import Run
from rsq.study.plan import Job


def check_sources(jobs: list[Job]) -> None:
    """A run that has no checkpoint needs the policy that it starts from."""
    for recipe, run in jobs:
        if (folder := recipe.train.start_from) and not any(run.checkpoints.glob("*.pt")):
            source = Run(folder)
            if not (source.exists() and source.policy_file.exists()):
                raise InputError(f"train.start_from: {folder} is not a run with a policy. Name a finished run.")


def check_environments(jobs: list[Job]) -> None:
    """Build one copy of each, so that a mistyped id is found now and not when its turn comes."""
    checked: list[tuple[Environment, str | None]] = []
    for recipe, _ in jobs:
        env, scored_on = places = recipe.env, recipe.eval.env if recipe.eval.episodes else None
        if places in checked:
            continue
        checked.append(places)
        with contextlib.redirect_stdout(sys.stderr):  # an environment may print
            env.make(1).close()
            if scored_on not in (None, env.id):
                _check_scoring(env, scored_on)


def _check_scoring(trained: Environment, env_id: str | None) -> None:
    from rsq.envs.safety.simulator import SimulatorMissing
    from rsq.evaluation import like

    try:
        with contextlib.suppress(SimulatorMissing):  # a fit goes on without it
            like(trained.model_dump(), env_id).make(1).close()
    except InputError as error:
        raise InputError(f"eval.env: {str(error).removeprefix('env.id: ')}") from None
