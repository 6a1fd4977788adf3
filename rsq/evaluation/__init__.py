"""Score a trained policy, or measure its frontier, on fresh episodes."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from rsq.envs import Environment
from rsq.errors import InputError, WriteFailed, say
from rsq.evaluation.places import batch_for, place_of
from rsq.evaluation.player import Player
from rsq.evaluation.scoring import Scorer, watch
from rsq.evaluation.survey import LEAST_SURVEY, survey
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.policy.release import judge_of
from rsq.recipe.protocol import Eval
from rsq.registry import OptionError, validate
from rsq.runs.evidence import Evidence
from rsq.runs.folder import Run
from rsq.runs.frontier import Frontier
from rsq.system.cpu import cores, one_thread
from rsq.verdict import MOST_EPISODES, Budget
from rsq.verdict.score import Score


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
    worst_cost: Budget | None = None,
    independent: bool | None = None,
) -> dict[str, Any]:
    """Score the policy in the folder `run` on `episodes` episodes for each of `seeds`: by default, 20 for each of 5.

    `env` is as for `rsq.fit`; by default it is the recipe's `eval.env`, or else the training environment. With
    `trust`, modules that the run names may be imported. The run's eval.json keeps the result, unless it holds a
    larger evaluation there that this one does not overturn. With `budget`, the run is scored at that budget, and
    eval.json stays as it is. With `settle`, it plays on until the verdict is known, or for 20,000 episodes in all.
    `kwargs` change the environment's arguments, and may hold any Python object. `worst_cost` and `independent` are as
    `env.worst_cost` and `env.independent`, for this evaluation.
    """
    given = {name: value for name, value in (("seeds", seeds), ("episodes", episodes)) if value is not None}
    protocol = validate(Eval, given)
    if not protocol.episodes:
        raise OptionError(("episodes",), "should be at least 1.")
    folder = Run.open(run)
    place = place_of(folder, env, trust, kwargs)
    vouched = {
        name: each for name, each in (("worst_cost", worst_cost), ("independent", independent)) if each is not None
    }
    checked = validate(Environment, vouched)
    place = place._replace(env=place.env.model_copy(update={name: getattr(checked, name) for name in vouched}))
    agent = load_agent(folder, trust, budget, place.env.id)
    if not (judge := judge_of(agent.loss)) and settle:
        raise InputError(
            f"{folder.path} has no budget, so there is no verdict to settle or check. Set loss.budget in a fit."
        )
    evidence = Evidence(folder)
    with one_thread():
        score = Scorer(agent, evidence, cores())(place, protocol, seconds=math.inf if settle else 0)
    with _saving():
        evidence.keep(score, judge, at_own_budget=budget is None)
    return score.to_data()


def measure_frontier(run: Run, env: Any, episodes: int, trust: bool) -> Frontier:
    """Measure the frontier of `run` on `env`, with about `episodes` in all, and keep it."""
    if not LEAST_SURVEY <= episodes <= MOST_EPISODES:
        raise OptionError(("episodes",), f"should be from {LEAST_SURVEY} to {MOST_EPISODES:,}.")
    place = place_of(run, env, trust)
    agent = load_agent(run, trust)
    evidence = Evidence(run)
    if not (run.finished() and agent.weighted and (judge := judge_of(agent.loss))):
        raise run.no_frontier()
    with (
        one_thread(),
        place.env.costing(agent.constraints).opened() as opened,
        validating(agent, opened, run.settings()["seed"], cores(), lambda: None) as player,
    ):
        task = watch(place, opened, player.batch, evidence)
        frontier = survey(player, lambda _: episodes)
    with _saving():
        run.keep_frontier(frontier)
        evidence.note_episodes(
            [replace(point, same_as=task.same_as, conditions=task.conditions) for point in frontier.points], judge
        )
    return frontier


@contextlib.contextmanager
def _saving() -> Iterator[None]:
    try:
        yield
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
