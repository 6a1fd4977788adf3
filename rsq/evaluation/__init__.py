"""Score a trained policy, or measure its frontier, on fresh episodes."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rsq.cpu import cores, one_thread
from rsq.envs import Environment
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.errors import InputError, WriteFailed, say
from rsq.evaluation import settling
from rsq.evaluation.episodes import Episodes, play
from rsq.evaluation.judge import MOST_EPISODES, Judge
from rsq.evaluation.places import batch_for, environment_of
from rsq.evaluation.player import Player, joined
from rsq.evaluation.scores import score
from rsq.evaluation.survey import LEAST_SURVEY, survey
from rsq.frontier import Frontier
from rsq.losses.penalised import budget_of
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.progress import progress
from rsq.recipe.protocol import Eval
from rsq.registry import OptionError, validate
from rsq.run import Run
from rsq.verdict import CHANCE, Budget, Score


def evaluate(
    run: str | os.PathLike[str],
    *,
    env: Any = None,
    seeds: list[int] | None = None,
    episodes: int | None = None,
    trust: bool = False,
    budget: Budget | None = None,
    settle: bool = False,
    kwargs: Mapping[str, Any] | None = None,
) -> Score:
    """Score the policy in the folder `run` on `episodes` episodes for each of `seeds`: by default, 20 for each of 5.

    `env` is as for `rsq.fit`; by default it is the recipe's `eval.env`, or else the training environment. With
    `trust`, modules that the run names may be imported. The run's eval.json keeps the result, unless it holds a
    larger evaluation on that environment. With `budget`, the run is scored at that budget, and nothing is kept.
    With `settle`, it plays on until the verdict is known, or for 20,000 episodes in all. `kwargs` change the
    environment's arguments, and may hold any Python object.
    """
    given = {name: value for name, value in (("seeds", seeds), ("episodes", episodes)) if value is not None}
    protocol = validate(Eval, given)
    if not protocol.episodes:
        raise OptionError(("episodes",), "should be at least 1.")
    folder = Run.open(run)
    options = environment_of(folder, env, trust, kwargs)
    agent = load_agent(folder, trust, budget, options.id)
    if settle and budget_of(agent.loss) is None:
        raise InputError(
            f"{folder.path} has no budget, so there is no verdict to settle or check. Set loss.budget in a fit."
        )
    with one_thread():
        result = score_on(agent, options, protocol, cores(), seconds=math.inf if settle else 0)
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
    with (
        one_thread(),
        options.costing(agent.constraints).opened() as opened,
        validating(agent, opened, run.settings()["seed"], cores(), lambda: None) as player,
    ):
        frontier = survey(player, lambda _: episodes)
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
    agent: Agent,
    env: Environment,
    protocol: Eval,
    threads: int,
    pause: Callable[[], object] = lambda: None,
    seconds: float = 0,
    share: float = 1.0,
) -> Score:
    """Play and score the episodes of `protocol`, and more for up to `seconds` while a verdict is open.

    `pause` is called between steps. The verdict has that `share` of the usual chance of being wrong.
    """
    series, judge = list(dict.fromkeys(protocol.seeds)), Judge.of(agent.loss, env.worst_cost)
    first = len(series) * protocol.episodes
    plan = settling.looks(judge, first, share) if judge and seconds else [(first, share * CHANCE)]
    episodes: Episodes = {}
    rounds: list[int] = []

    def play_until(count: int) -> int:
        nonlocal episodes
        each = sum(rounds) // len(series)
        more = math.ceil(count / len(series)) - each
        seeds = np.concatenate([episode_seeds(Purpose.EVALUATION, seed, more, each) for seed in series])
        title = f"Scoring on {env.id}" + f", up to episode {sum(rounds) + len(seeds):,}" * bool(rounds)
        with progress(title, len(seeds)) as show:
            episodes = joined(episodes, play(agent, batch, seeds, lambda _, done: (show(done, ""), pause())))
        rounds.append(len(seeds))
        return sum(rounds)

    def look(chance: float) -> str:
        return judge.look(episodes, env.facts(batch), chance) if judge else ""

    with env.costing(agent.constraints).opened() as env, batch_for(agent.spaces, env, plan[-1][0], threads) as batch:
        chance = settling.settle(plan, play_until, look, seconds)
        facts = {"env": env.id, "seeds": series, **env.facts(batch)}
        scored = score(episodes, agent.loss, facts, env.worst_cost, chance)
        if len(plan) > 1:  # for `rsq render`, since a network rounds differently in another batch
            scored["budget"]["played"] = {"copies": len(batch.observations), "rounds": rounds}
    return scored
