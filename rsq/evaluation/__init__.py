"""Score a trained policy, or measure its frontier, on fresh episodes."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from rsq.cpu import cores, one_thread
from rsq.envs import Environment, environments
from rsq.envs.base import Batch
from rsq.envs.gym import Gym, id_of
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.spaces import Spaces
from rsq.errors import InputError, WriteFailed, say
from rsq.evaluation.episodes import Player, play
from rsq.evaluation.scores import score
from rsq.evaluation.survey import LEAST_SURVEY, MOST_EPISODES, survey
from rsq.frontier import Frontier
from rsq.losses.penalised import budget_of
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.progress import progress
from rsq.recipe.model import Eval
from rsq.registry import OptionError, import_user_module, validate
from rsq.run import Run

SHARED_OPTIONS = ("action_repeat", "grid", "cost_key", "max_steps", "fast")


def evaluate(
    run: str | os.PathLike[str],
    *,
    env: Any = None,
    seeds: list[int] | None = None,
    episodes: int | None = None,
    trust: bool = False,
    budget: float | None = None,
) -> dict[str, Any]:
    """Score the policy in the folder `run` on `episodes` episodes for each of `seeds`: by default, 20 for each of 5.

    `env` is as for `rsq.fit`; by default it is the recipe's `eval.env`, or else the training environment. With
    `trust`, modules that the run names may be imported. The run's eval.json keeps the result, unless it holds a
    larger evaluation on that environment. With `budget`, the run is scored at that budget, and nothing is kept.
    """
    given = {name: value for name, value in (("seeds", seeds), ("episodes", episodes)) if value is not None}
    protocol = validate(Eval, given)
    if not protocol.episodes:
        raise OptionError(("episodes",), "should be at least 1.")
    folder = Run.open(run)
    options = environment_of(folder, env, trust)
    with one_thread():
        result = score_on(load_agent(folder, trust, budget, options.id), options, protocol, threads=cores())
    if budget is None:
        _keep(folder.keep_score, result)
    return result


def measure_frontier(run: Run, env: Any, episodes: int, trust: bool) -> Frontier:
    """Measure the frontier of `run` on `env`, with about `episodes` in all, and keep it."""
    if not LEAST_SURVEY <= episodes <= MOST_EPISODES:
        raise OptionError(("episodes",), f"should be from {LEAST_SURVEY} to {MOST_EPISODES:,}.")
    options = environment_of(run, env, trust)
    agent = load_agent(run, trust)
    if not (run.finished() and agent.weighted and budget_of(agent.loss) is not None):
        raise run.no_frontier()
    with one_thread(), validating(agent, options, run.settings()["seed"], cores(), lambda: None) as player:
        frontier = survey(player, episodes)
    _keep(run.keep_frontier, frontier)
    return frontier


def _keep(write: Callable[[Any], None], result: Any) -> None:
    try:
        write(result)
    except WriteFailed as error:
        say(f"The result is not saved. {error}")


def environment_of(run: Run, env: Any, trust: bool) -> Environment:
    """The environment to play `run` on: `env` if the user named one, or else the one that its recipe names."""
    settings = run.settings()
    if env is None:
        env = settings["eval"]["env"] or settings["env"]["id"]
        run.check_import(env, trust)
    elif isinstance(env, str) and ":" in env:
        import_user_module(env.rpartition(":")[0])  # it may hold the run's other parts too
    return like(settings["env"], env)


def like(trained: dict[str, Any], env: Any) -> Environment:
    """`env`, which is an id or as for `rsq.fit`, with the options that it shares with the `trained` environment."""
    if not isinstance(env, str):
        return cast(Gym, like(trained, id_of(env))).built_by(env)
    env, kind = environments.resolve(env)
    same = env.rpartition(":")[2] == trained["id"].rpartition(":")[2]
    names = [name for name in (trained if same else SHARED_OPTIONS) if name in trained and name in kind.model_fields]
    return environments.make(env, **{name: trained[name] for name in names})


def places_to_score(training: Environment, protocol: Eval, spaces: Spaces) -> list[Environment]:
    """Where a fit's closing evaluation plays. Call it before training, to find a mistake in `eval.env`."""
    if not protocol.episodes:
        return []
    trained = training.model_dump()
    if protocol.env in (None, training.id):
        modelled = None if protocol.env else training.models()
        return [training, *([like(trained, modelled)] if modelled else [])]
    try:
        env = like(trained, protocol.env)
        with contextlib.suppress(SimulatorMissing), batch_for(spaces, env, 1):  # a fit goes on without the simulator
            pass
    except InputError as error:
        raise InputError(f"eval.env: {str(error).removeprefix('env.id: ')}") from None
    return [env]


@contextlib.contextmanager
def batch_for(spaces: Spaces, env: Environment, episodes: int, threads: int = 1) -> Iterator[Batch]:
    """Enough copies of `env` for `episodes`, checked to have a policy's `spaces`."""
    with contextlib.closing(env.make(min(env.count, episodes), threads)) as batch:
        if not spaces.matches(batch.spaces):
            raise InputError(f"The policy is for {spaces}, but {env.id} has {batch.spaces}.")
        yield batch


@contextlib.contextmanager
def validating(agent: Agent, env: Environment, seed: int, threads: int, pause: Callable[[], None]) -> Iterator[Player]:
    with contextlib.ExitStack() as stack:
        yield Player(
            agent, env, seed, lambda: stack.enter_context(batch_for(agent.spaces, env, env.count, threads)), pause
        )


def score_on(
    agent: Agent, env: Environment, protocol: Eval, threads: int, pause: Callable[[], object] = lambda: None
) -> dict[str, Any]:
    """Play and score the episodes of `protocol`. `pause` is called between steps."""
    series = list(dict.fromkeys(protocol.seeds))
    seeds = np.concatenate([episode_seeds(Purpose.EVALUATION, seed, protocol.episodes) for seed in series])
    with batch_for(agent.spaces, env, len(seeds), threads) as batch:
        with progress(f"Scoring on {env.id}", len(seeds)) as show:
            episodes = play(agent, batch, seeds, lambda _, done: (show(done, ""), pause()))
        return {"env": env.id, **score(episodes, agent.loss), "seeds": series, "window": env.window(batch)}
