"""The end of a fit: choose the policy to ship, confirm it on fresh episodes, and say and keep what was found."""

import functools
import time
from collections.abc import Callable
from typing import Any

import torch

from rsq.envs import Environment, Gym
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.errors import say
from rsq.evaluation import score_on
from rsq.evaluation.judge import Judge
from rsq.evaluation.scores import FIGURES
from rsq.evaluation.settling import SECOND_TRY
from rsq.evaluation.survey import survey
from rsq.frontier import Frontier, Point, each_of, is_within, return_of, weights_of
from rsq.losses import Loss, Penalised
from rsq.policy.agent import Agent
from rsq.recipe.protocol import Eval
from rsq.run import Run
from rsq.storage import save_tensors
from rsq.tracking import Tracker
from rsq.training.callbacks.steering import Steering
from rsq.training.schedule import Schedule
from rsq.verdict import BROKEN, CHANCE, KEPT, NOT_CONFIRMED, OPEN, Score, by_key, judgements, remarks, sentences, spell


def facts(schedule: Schedule, loss: Loss, env: Environment, violations: int) -> dict[str, Any]:
    found: dict[str, Any] = {"frames": schedule.frames, "notes": []}
    if schedule.progress < 1:
        found["stopped_early"] = True
        _warn(found, f"A callback stopped training after {schedule.frames:,} of {schedule.total:,} frames.")
    if isinstance(loss, Penalised) and not violations:
        where = f" Check env.cost_key, now {env.cost_key!r}." if isinstance(env, Gym) else ""
        _warn(found, f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")
    return found


def conclude(
    run: Run,
    found: dict[str, Any],
    steering: Steering,
    places: list[Environment],
    protocol: Eval,
    threads: int,
    pause: Callable[[], None],
    tracker: Tracker,
) -> dict[str, float]:
    """Choose the policy to ship, write it and score it. Add to the facts `found`, and return the loggers' summary.

    The fit's verdict is that of the first of the `places`. W&B is also told the verdicts in words.
    """
    agent, started, scores = steering.agent, time.monotonic(), []

    def play(env: Environment, protocol: Eval = protocol, share: float = 1.0) -> Score | None:
        try:
            return score_on(agent, env, protocol, threads, pause, protocol.patience(), share)
        except SimulatorMissing as error:
            say(f"Not scored: {error}")
            return None

    run.scores_file.unlink(missing_ok=True)  # `rsq eval` may have scored the policy of an earlier checkpoint
    judge, before = Judge.of(agent.loss), steering.play.frames
    frontier = judge and survey(steering.play, functools.partial(steering.allowance, found["frames"]))
    found["seconds"] = round(found["seconds"] + time.monotonic() - started, 1)
    if frontier:
        ship(agent, frontier, run)
    else:
        save_tensors(run.policy_file, agent.to_data())
    fresh = play(places[0]) if places else None
    if judge and frontier and fresh and protocol.patience() and (safer := _second_choice(frontier, fresh, judge)):
        say(f"{' '.join(sentences(fresh))} Trying the weight {spell(safer['weight'])}, on other episodes.")
        frontier.shipped = safer["weight"]
        ship(agent, frontier, run)
        fresh = play(places[0], protocol.on_other_seeds(), SECOND_TRY)
    for scored in (fresh, *map(play, places[1:])):
        if scored:
            run.keep_score(scored)
            scores.append(scored)
    summary = {name: value for scored in scores for name, value in _summary(scored).items()}
    if frontier:
        summary |= _account(frontier, fresh, found, steering.played() + steering.play.frames - before)
        tracker.chart("frontier", frontier.rows(), "risk", "return")
    tracker.note({name: value for name, value in summary.items() if isinstance(value, str)})
    return {name: value for name, value in summary.items() if not isinstance(value, str)}


def ship(agent: Agent, frontier: Frontier, run: Run) -> None:
    point = frontier.choose(frontier.budget)
    agent.weight.copy_(torch.tensor(weights_of(point)))
    run.keep_frontier(frontier)
    save_tensors(run.policy_file, agent.to_data())
    say(frontier.price(point))


def _second_choice(frontier: Frontier, fresh: Score, judge: Judge) -> Point | None:
    """A safer point, if the `fresh` episodes spoke against the first choice, and not if they were only too few."""
    doubted = fresh["episodes"] >= judge.measure.least(SECOND_TRY * CHANCE) or not is_within(fresh, judge.budget)
    failed = fresh["budget"]["verdict"] == BROKEN or (fresh["budget"]["verdict"] == OPEN and doubted)
    return frontier.safer(frontier.choose(frontier.budget), fresh) if failed else None


def _account(frontier: Frontier, fresh: Score | None, found: dict[str, Any], played: int) -> dict[str, Any]:
    """Say what was shipped and whether `fresh` episodes confirm it, note that in `found`, and return its summary."""
    point = frontier.choose(frontier.budget)
    words = {key: each["verdict"] for key, each in judgements(fresh).items()} if fresh else {}
    word = _closing(fresh["budget"]["verdict"] if fresh else OPEN)
    figures = {"weight": point["weight"], "risk": point["budget"]["risk"], "return": return_of(point)}
    figures["return_ignoring_cost"] = return_of(frontier.points[0])
    found["validation"] = {"met": word == KEPT, "verdict": word, **figures, "episodes": point["episodes"]}
    found["validation"] |= {"frames": found["frames"], "frames_played": played, "remarks": remarks(fresh or point)}
    if "budgets" in point:
        each = {
            key: {"risk": risk, "verdict": _closing(words.get(key, OPEN))}
            for key, risk in each_of(point, "risk").items()
        }
        found["validation"]["budgets"] = each
    for doubt in frontier.doubts(point, frontier.budget):
        if word != KEPT or is_within(point, frontier.budget):
            _warn(found, doubt)
    budget = f"The budget of {spell(frontier.budget, '{:g}'.format)} is {word}"
    where = (
        f"on {fresh['episodes']:,} fresh episodes of {fresh['env']}" if fresh else "since no fresh episode was played"
    )
    if word == KEPT:
        say(f"{budget}, {where}.")
    else:
        remedy = {NOT_CONFIRMED: " `rsq eval --settle` plays on until it is known.", BROKEN: " See `rsq frontier`."}
        _warn(found, f"{budget}, {where}.{remedy.get(word, '')}")
    summary = {
        f"frontier/{name}{f'.{key}' * bool(key)}": each
        for name, value in figures.items()
        for key, each in by_key(value).items()
    }
    return summary | {"verdict": word, "kept": float(word == KEPT)}


def _closing(verdict: str) -> str:
    return NOT_CONFIRMED if verdict == OPEN else verdict


def _summary(scored: Score) -> dict[str, Any]:
    """A score's figures, under its environment's name and under none. So the last one's, the real one's, are short."""
    figures = {name: scored[name] for name in FIGURES}
    if scored["budget"]:
        figures["remarks"] = " ".join(remarks(scored))
        for key, each in {"": scored["budget"], **scored.get("budgets", {})}.items():
            own = {"risk": each["risk"], "risk_high": each["interval"][1], "kept": float(each["verdict"] == KEPT)}
            figures |= {
                f"{name}.{key}" if key else name: value for name, value in (own | {"verdict": each["verdict"]}).items()
            }
    return {
        f"{prefix}/{name}": value for prefix in ("eval", f"eval/{scored['env']}") for name, value in figures.items()
    }


def _warn(found: dict[str, Any], note: str) -> None:
    found["notes"].append(note)
    say(f"Warning: {note}")
