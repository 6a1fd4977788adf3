"""Play one episode with each of some runs, and write it as a GIF."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsq.envs import opengl
from rsq.envs.base import Batch, Environment
from rsq.envs.spaces import Spaces
from rsq.errors import InputError, say
from rsq.evaluation.film import Film, record
from rsq.evaluation.places import batch_for, place_of
from rsq.evaluation.replay import Seating
from rsq.policy import load_agent, supply_baseline
from rsq.runs.folder import Run
from rsq.study import camera
from rsq.system.cpu import one_thread
from rsq.verdict import Budget
from rsq.verdict.score import Score


def render(
    runs: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    env: Any = None,
    seed: int | None = None,
    worst: bool = False,
    trust: bool = False,
    budget: Budget | None = None,
) -> list[Film]:
    """Draw `runs` side by side in the GIF `out`, and return what each did.

    All play on the first run's environment, or on `env`, which is as for `rsq.fit`. The episode is that of `seed`, by
    default 0, or the `worst` one of the first run's evaluation there. With `budget`, each run plays at that budget.
    """
    folders = [Run.open(run) for run in runs]
    out = Path(out)
    for folder in folders:
        folder.check_output(out)
    if out.suffix.lower() != ".gif":
        raise InputError(f"{out} would be a GIF. Give --out a name that ends in .gif.")
    if seed is not None and worst:
        raise InputError("--seed and --worst each choose the episode. Give one of them.")
    if seed is not None and not 0 <= seed < 2**32:
        raise InputError(f"--seed should be from 0 to {2**32 - 1}, not {seed}.")
    if isinstance(env, str) and ":" in env:
        opengl.choose()  # MuJoCo reads the choice when it is imported, perhaps by this module
    world = place_of(folders[0], env, trust).env
    view = world.view() or camera
    seed = _worst_seed(folders[0], world.id) if worst else seed or 0
    names = [folder.path.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        shared = os.path.commonpath([folder.path.resolve().parent for folder in folders])
        names = [folder.path.resolve().relative_to(shared).as_posix() for folder in folders]
    with one_thread(), opengl.if_needed() if view is camera else contextlib.nullcontext():
        films = [_film(name, folder, world, seed, trust, budget) for name, folder in zip(names, folders, strict=True)]
    view.write_gif(films, world.id, seed, out)
    return films


def _score_on(run: Run, env_id: str) -> Score | None:
    """Under the run's own conditions, if it has one."""
    scores = (score for score in run.scores() if score.env == env_id)
    return min(scores, key=lambda score: bool(score.conditions), default=None)


def _worst_seed(run: Run, env_id: str) -> int:
    if not (score := _score_on(run, env_id)):
        raise InputError(
            f"{run.path} has not been scored on {env_id}, so it has no worst episode there. "
            f"Run `rsq eval` on it with --env {env_id} first, or choose an episode with --seed."
        )
    return score.worst[0]["seed"]


def _film(name: str, run: Run, world: Environment, seed: int, trust: bool, budget: Budget | None) -> Film:
    """The episode of `seed`. If the run's evaluation played it too, this is the same episode."""
    agent = load_agent(run, trust, budget, world.id)
    supply_baseline(run, agent, None, trust)
    own = place_of(run, world.id, trust).env
    env = world.model_copy(update={key: value for key, value in own if key in own.of_the_agent - {"fast"}})
    score = _score_on(run, env.id) if budget is None and env.model_dump() == own.model_dump() else None
    score = score if score and seed in score.per_episode["seed"] else None
    with contextlib.ExitStack() as stack:
        batch, count = _one_copy(agent.spaces, env.costing(agent.constraints), stack)
        seating = Seating.of(score, seed, count) if score else Seating([seed], [1])
        try:
            film = record(name, agent, batch, seating, env.view() or camera)
        except camera.NoFrames as error:
            raise InputError(
                f"{env.id} cannot be drawn: {error}. Its `render` must return an array [rows, columns, 3] when "
                'render_mode is "rgb_array". For its scores, use `rsq eval`.'
            ) from error
    if score:
        _check_replay(run, film, score.per_episode, seed)
    return film


def _one_copy(spaces: Spaces, env: Environment, stack: contextlib.ExitStack) -> tuple[Batch, int]:
    """One that can be drawn, and the most copies that an evaluation plays."""

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*render_mode")  # Gymnasium's, if the metadata does not list it
        opened = stack.enter_context(env.filmed().opened())
        return stack.enter_context(batch_for(spaces, opened, 1)).batch, opened.count


def _check_replay(run: Run, film: Film, scored: dict[str, list[Any]], seed: int) -> None:
    earned, paid = (scored[name][scored["seed"].index(seed)] for name in ("return", "cost"))
    if not np.allclose([film.reward[-1], film.cost[-1]], [earned, paid], rtol=1e-9, atol=1e-9):
        say(
            f"Warning: {run.path} played this episode differently when it was scored, at a cost of "
            f"{paid:g}. The environment does not follow its seed, or the policy, the software or the kind of CPU has "
            "changed since: run `rsq eval` again."
        )
