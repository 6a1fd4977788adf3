"""The end of a fit: what it tells the user and keeps in run.json, and the scores of the policy that it ships."""

import time
from collections.abc import Callable
from typing import Any

from rsq.envs import Environment, Gym
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.errors import say
from rsq.evaluation import score_on
from rsq.evaluation.scores import FIGURES
from rsq.evaluation.survey import survey
from rsq.frontier import Frontier, return_of, risk_of
from rsq.losses import Loss, Penalised
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.recipe.protocol import Eval
from rsq.run import Run
from rsq.storage import save_tensors
from rsq.tracking import Tracker
from rsq.training.callbacks.steering import Steering
from rsq.training.schedule import Schedule


def facts(schedule: Schedule, loss: Loss, env: Environment, violations: int) -> dict[str, Any]:
    found: dict[str, Any] = {"frames": schedule.frames, "notes": []}
    if schedule.progress < 1:
        found["stopped_early"] = True
        found["notes"].append(f"A callback stopped training after {schedule.frames:,} of {schedule.total:,} frames.")
    if isinstance(loss, Penalised) and not violations:
        where = f" Check env.cost_key, now {env.cost_key!r}." if isinstance(env, Gym) else ""
        found["notes"].append(f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")
    for note in found["notes"]:
        say(f"Warning: {note}")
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
) -> dict[str, Any]:
    """Choose the policy to ship, write it and score it. Add to the facts `found`, and return the loggers' summary."""
    summary: dict[str, Any] = {}
    agent, started = steering.agent, time.monotonic()
    if budget_of(agent.loss) is not None:
        frontier = survey(steering.play, steering.allowance(found["frames"]))
        run.keep_frontier(frontier)
        summary |= ship(frontier, agent, found)
        tracker.chart("frontier", frontier.rows(), "risk", "return")
    save_tensors(run.policy_file, agent.to_data())
    found["seconds"] = round(found["seconds"] + time.monotonic() - started, 1)
    return summary | score(agent, places, protocol, threads, pause, run)


def ship(frontier: Frontier, agent: Agent, found: dict[str, Any]) -> dict[str, float]:
    """Set `agent` to the point that suits its budget. Say what that costs, note it in `found`, and return it."""
    point, free = frontier.choose(frontier.budget), frontier.points[0]
    agent.weight.fill_(point["weight"])
    figures = {"weight": point["weight"], "risk": risk_of(point), "return": return_of(point)}
    figures["return_ignoring_cost"] = return_of(free)
    met = risk_of(point) <= frontier.budget
    found["validation"] = {"met": met, **figures, "episodes": point["episodes"], "frames": found["frames"]}
    say(frontier.price(point))
    for doubt in frontier.doubts(point, frontier.budget):
        found["notes"].append(doubt)
        say(f"Warning: {doubt}")
    return {f"frontier/{name}": value for name, value in figures.items()}


def score(
    agent: Agent, places: list[Environment], protocol: Eval, threads: int, pause: Callable[[], None], run: Run
) -> dict[str, float]:
    """Keep each evaluation in `run`, and return their figures. The short names are the last place's, the real one."""
    summary: dict[str, float] = {}
    for env in places:
        try:
            run.keep_score(scored := score_on(agent, env, protocol, threads, pause))
        except SimulatorMissing as error:
            say(f"Not scored: {error}")
            continue
        summary |= {f"{prefix}/{name}": scored[name] for prefix in ("eval", f"eval/{env.id}") for name in FIGURES}
    return summary
