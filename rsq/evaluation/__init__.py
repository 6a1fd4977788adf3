"""Score a trained policy, or measure its frontier, on fresh episodes."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rsq.cpu import cores, one_thread
from rsq.envs import Environment
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.errors import WriteFailed, say
from rsq.evaluation.episodes import play
from rsq.evaluation.places import batch_for, environment_of
from rsq.evaluation.player import Player
from rsq.evaluation.scores import score
from rsq.evaluation.survey import LEAST_SURVEY, MOST_EPISODES, survey
from rsq.frontier import Frontier
from rsq.losses.penalised import budget_of
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.progress import progress
from rsq.recipe.protocol import Eval
from rsq.registry import OptionError, validate
from rsq.run import Run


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


@contextlib.contextmanager
def validating(
    agent: Agent,
    env: Environment,
    seed: int,
    threads: int,
    pause: Callable[[], None],
    before: Callable[[], None] = lambda: None,
) -> Iterator[Player]:
    with contextlib.ExitStack() as stack:
        yield Player(
            agent,
            env,
            seed,
            lambda: stack.enter_context(batch_for(agent.spaces, env, env.count, threads)),
            pause,
            before,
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
        return {"env": env.id, **score(episodes, agent.loss), "seeds": series, **env.facts(batch)}
