"""Play one episode with each of some runs, and write it as a GIF."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.cpu import one_thread
from rsq.envs.base import IDLE, Batch, Environment, Step
from rsq.errors import InputError, say
from rsq.evaluation import batch_for, environment_of
from rsq.evaluation.episodes import play
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.run import Run
from rsq.study.render.scene import Film, write_gif

PLAYER_OPTIONS = ("action_repeat", "grid", "count", "features")
"""The options of an environment that belong to the run that plays it, and not to its layout or physics."""


def render(
    runs: Sequence[str | os.PathLike[str]],
    out: str | os.PathLike[str],
    *,
    env: str | None = None,
    seed: int | None = None,
    worst: bool = False,
    trust: bool = False,
) -> list[Film]:
    """Draw `runs` side by side in the GIF `out`, and return what each did.

    All play on the first run's environment, or on `env`. The episode is that of `seed`, by default 0, or the `worst`
    one of the first run's evaluation there.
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
    seed = _worst_seed(folders[0], world.id) if worst else seed or 0
    names = [folder.path.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        shared = os.path.commonpath([folder.path.resolve().parent for folder in folders])
        names = [folder.path.resolve().relative_to(shared).as_posix() for folder in folders]
    with one_thread():
        films = [_film(name, folder, world, seed, trust) for name, folder in zip(names, folders, strict=True)]
    write_gif(films, world.id, seed, out)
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


def _film(name: str, run: Run, world: Environment, seed: int, trust: bool) -> Film:
    """The episode of `seed`. If the run's evaluation played it too, this is the same episode."""
    agent, own = load_agent(run, trust), environment_of(run, world.id, trust)
    env = world.model_copy(update={key: value for key, value in own if key in PLAYER_OPTIONS})
    score = _score_on(run, env.id) if env.model_dump() == own.model_dump() else None
    if not score or seed not in (scored := score["per_episode"])["seed"]:
        return _record(name, agent, env, [seed], 0)
    # A network rounds differently in a batch of another size, and one changed action makes another episode. So the
    # episodes that were scored beside this one are played beside it again.
    index = scored["seed"].index(seed)
    row = index % env.count
    film = _record(name, agent, env, scored["seed"][index - row :][: env.count], row)
    if not math.isclose(film.reward[-1], scored["return"][index], rel_tol=1e-9, abs_tol=1e-9):
        say(
            f"Warning: {run.path} played this episode differently when it was scored, at a cost of "
            f"{scored['cost'][index]:g}. The policy, the software or the kind of CPU has changed: run `rsq eval` again."
        )
    return film


def _record(name: str, agent: Agent, env: Environment, seeds: list[int], row: int) -> Film:
    with batch_for(agent.spaces, env, len(seeds)) as batch:
        recorder = _Recorder(batch, row, env.id)
        play(agent, recorder, np.array(seeds))
    risk = agent(torch.from_numpy(np.stack(recorder.readings)))[1].numpy()
    frames, reward, cost, goals = np.cumsum(recorder.outcomes, axis=0).T
    return Film(name, recorder.seen, frames, reward, cost, goals, risk)


class _Recorder:
    """Stands in for a `batch`, and notes the start and every step of the episode in one `row`."""

    def __init__(self, batch: Batch, row: int, env_id: str) -> None:
        self.batch, self.row, self.env_id = batch, row, env_id
        self.seen: list[dict[str, NDArray[Any]]] = []
        self.readings: list[NDArray[Any]] = []
        self.outcomes: list[list[float]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.batch, name)

    def reset(self, rows: Any, seeds: Any) -> None:
        self.batch.reset(rows, seeds)
        try:
            self._note([0, 0, 0, 0])
        except InputError as error:
            raise InputError(f"{self.env_id} has no scene. {error} For its scores, use `rsq eval`.") from None

    def step(self, actions: NDArray[Any]) -> Step:
        step = self.batch.step(actions)
        if actions[self.row] != IDLE:
            self._note([column[self.row] for column in (step.frames, step.reward, step.cost, step.goals)])
        return step

    def _note(self, outcome: list[float]) -> None:
        self.seen.append({name: place[self.row].copy() for name, place in self.batch.scenes().items()})
        self.readings.append(self.batch.observations[self.row].copy())
        self.outcomes.append(outcome)
