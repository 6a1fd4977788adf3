"""Play one episode with each of some runs, and write it as a GIF."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsq.cpu import one_thread
from rsq.envs.base import Environment
from rsq.errors import InputError, say
from rsq.evaluation.film import Film, record
from rsq.evaluation.places import batch_for, environment_of
from rsq.policy import load_agent
from rsq.run import Run


def render(
    runs: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    env: str | None = None,
    seed: int | None = None,
    worst: bool = False,
    trust: bool = False,
    budget: float | None = None,
) -> list[Film]:
    """Draw `runs` side by side in the GIF `out`, and return what each did.

    All play on the first run's environment, or on `env`. The episode is that of `seed`, by default 0, or the `worst`
    one of the first run's evaluation there. With `budget`, each run plays at that budget.
    """
    folders, out = [Run.open(run) for run in runs], Path(out)
    for folder in folders:
        folder.check_output(out)
    if out.suffix.lower() != ".gif":
        raise InputError(f"{out} would be a GIF. Give --out a name that ends in .gif.")
    if seed is not None and worst:
        raise InputError("--seed and --worst each choose the episode. Give one of them.")
    if seed is not None and not 0 <= seed < 2**32:
        raise InputError(f"--seed should be from 0 to {2**32 - 1}, not {seed}.")
    world = environment_of(folders[0], env, trust)
    if not (view := world.view()):
        raise InputError(f"{world.id} has no scene. Only Goal tasks can be drawn. For its scores, use `rsq eval`.")
    seed = _worst_seed(folders[0], world.id) if worst else seed or 0
    names = [folder.path.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        shared = os.path.commonpath([folder.path.resolve().parent for folder in folders])
        names = [folder.path.resolve().relative_to(shared).as_posix() for folder in folders]
    with one_thread():
        films = [_film(name, folder, world, seed, trust, budget) for name, folder in zip(names, folders, strict=True)]
    view.write_gif(films, world.id, seed, out)
    return films


def _score_on(run: Run, env_id: str) -> dict[str, Any] | None:
    return next((score for score in run.scores() if score["env"] == env_id), None)


def _worst_seed(run: Run, env_id: str) -> int:
    if not (score := _score_on(run, env_id)):
        raise InputError(
            f"{run.path} has not been scored on {env_id}, so it has no worst episode there. "
            f"Run `rsq eval` on it with --env {env_id} first, or choose an episode with --seed."
        )
    return score["worst"][0]["seed"]


def _film(name: str, run: Run, world: Environment, seed: int, trust: bool, budget: float | None) -> Film:
    """The episode of `seed`. If the run's evaluation played it too, this is the same episode."""
    agent, own = load_agent(run, trust, budget, world.id), environment_of(run, world.id, trust)
    env = world.model_copy(update={key: value for key, value in own if key in own.of_the_agent - {"fast"}})
    score = _score_on(run, env.id) if budget is None and env.model_dump() == own.model_dump() else None
    scored = score["per_episode"] if score and seed in score["per_episode"]["seed"] else {"seed": [seed]}
    # A network rounds differently in a batch of another size, and one changed action makes another episode. So the
    # episodes that were scored beside this one are played beside it again.
    index = scored["seed"].index(seed)
    row = index % env.count
    seeds = scored["seed"][index - row :][: env.count]
    with batch_for(agent.spaces, env, len(seeds)) as batch:
        film = record(name, agent, batch, seeds, row, env.view().snapshot)
    if "return" in scored and not math.isclose(film.reward[-1], scored["return"][index], rel_tol=1e-9, abs_tol=1e-9):
        say(
            f"Warning: {run.path} played this episode differently when it was scored, at a cost of "
            f"{scored['cost'][index]:g}. The policy, the software or the kind of CPU has changed: run `rsq eval` again."
        )
    return film
