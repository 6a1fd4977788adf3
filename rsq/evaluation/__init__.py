"""Score a trained policy, or measure its frontier, on fresh episodes."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from rsq.envs import Environment
from rsq.envs.controllers import Controller, is_controller
from rsq.envs.witness import Witness
from rsq.errors import InputError, WriteFailed, say
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.controllers import problem_of, score_controller
from rsq.evaluation.places import Place, batch_for, place_of
from rsq.evaluation.player import Player
from rsq.evaluation.scoring import Scorer, watch
from rsq.evaluation.survey import LEAST_SURVEY, survey
from rsq.evaluation.window import WHOLE, Window
from rsq.policy import load_agent, supply_baseline
from rsq.policy.agent import Agent
from rsq.policy.release import judge_of
from rsq.recipe.protocol import Eval
from rsq.registry import OptionError, validate
from rsq.runs.evidence import Evidence
from rsq.runs.folder import Run
from rsq.runs.frontier import Frontier
from rsq.system.cpu import cores, one_thread
from rsq.system.leniency import lenient
from rsq.verdict import MOST_VALIDATION, Budget
from rsq.verdict.score import Score


@lenient()
def evaluate(
    run: str | os.PathLike[str] | Callable[..., Any],
    *,
    env: Any = None,
    seeds: list[int] | None = None,
    episodes: int | None = None,
    trust: bool = False,
    budget: Budget | None = None,
    settle: bool = False,
    kwargs: Mapping[str, Any] | None = None,
    reset_options: Mapping[str, Any] | None = None,
    worst_cost: Budget | None = None,
    independent: bool | None = None,
    baseline: Any = None,
    overrides: Sequence[str] | Mapping[str, Any] = (),
) -> dict[str, Any]:
    """Score the policy in the folder `run` on `episodes` episodes for each of `seeds`: by default, 20 for each of 5.

    `env` is as for `rsq.fit`; by default it is the recipe's `eval.env`, or else the training environment. With
    `trust`, modules that the run names may be imported. The run's eval.json keeps the result, unless it holds a
    larger evaluation there that this one does not overturn. With `budget`, the run is scored at that budget, and
    eval.json stays as it is. With `settle`, it plays on until the verdict is known, or for 50,000 episodes in all.
    `kwargs` change the environment's arguments, and may hold any Python object. `reset_options`, `worst_cost` and
    `independent` are as the keys of `env`, for this evaluation. A `worst_cost` of infinity withdraws the run's own.
    `baseline` is as for `rsq.load_policy`.

    In place of a run, give your own controller: a function, a class, a loaded policy or "module:name". It needs `env`,
    and `budget` for a verdict. `overrides` then set other keys of a recipe, such as loss.beta or env.cost_key.
    """
    given = {name: value for name, value in (("seeds", seeds), ("episodes", episodes)) if value is not None}
    protocol = validate(Eval, given)
    if not protocol.episodes:
        raise OptionError(("episodes",), "should be at least 1.")
    seconds = math.inf if settle else 0
    if is_controller(run):
        controller = Controller(run)
        place, loss = problem_of(env, budget, {"kwargs": kwargs, "reset_options": reset_options}, overrides)
        if settle and not judge_of(loss):
            raise InputError("Without a budget there is no verdict to settle or check. Give --budget (budget=).")
        return score_controller(controller, _vouched(place, worst_cost, independent), loss, protocol, seconds).to_data()
    if overrides:
        raise InputError("overrides are for a controller. A run keeps its recipe, but for the arguments in kwargs.")
    folder = Run.open(cast(str, run))
    place = _vouched(place_of(folder, env, trust, kwargs, reset_options), worst_cost, independent)
    agent = load_agent(folder, trust, budget, place.env.id)
    supply_baseline(folder, agent, baseline, trust)
    if not (judge := judge_of(agent.loss)) and settle:
        raise InputError(
            f"{folder.path} has no budget, so there is no verdict to settle or check. Set loss.budget in a fit."
        )
    evidence = Evidence(folder)
    with one_thread():
        score = Scorer(evidence, cores())(Candidate.of(agent), place, protocol, seconds)
    with _saving():
        evidence.keep(score, judge, at_own_budget=budget is None)
    return score.to_data()


def _vouched(place: Place, worst_cost: Budget | None, independent: bool | None) -> Place:
    given: dict[str, Any] = {} if independent is None else {"independent": independent}
    if worst_cost is not None:
        given["worst_cost"] = None if worst_cost == math.inf else worst_cost
    checked = dict(validate(Environment, given))
    return place._replace(env=place.env.model_copy(update={name: checked[name] for name in given}))


def measure_frontier(run: Run, env: Any, episodes: int, trust: bool) -> Frontier:
    """Measure the frontier of `run` on `env`, with about `episodes` in all, and keep it."""
    if not LEAST_SURVEY <= episodes <= MOST_VALIDATION:
        raise OptionError(("episodes",), f"should be from {LEAST_SURVEY} to {MOST_VALIDATION:,}.")
    place = place_of(run, env, trust)
    agent = load_agent(run, trust)
    evidence = Evidence(run)
    if not (run.finished() and agent.weighted and (judge := judge_of(agent.loss))):
        raise run.no_frontier()
    supply_baseline(run, agent, None, trust)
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
    window: Window = WHOLE,
) -> Iterator[Player]:
    with contextlib.ExitStack() as stack:

        def build() -> Witness:
            return stack.enter_context(batch_for(agent.spaces, env, env.count, threads))

        yield Player(agent, env, seed, build, pause, before, window)
