"""The end of a fit: what it tells the user and keeps in run.json, and the scores of the policy that it ships."""

from collections.abc import Callable
from typing import Any

from rsq.envs import Environment, Gym
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.errors import say
from rsq.evaluation import score_on
from rsq.evaluation.report import number
from rsq.evaluation.scores import FIGURES
from rsq.losses import Loss, Penalised
from rsq.policy.agent import Agent
from rsq.recipe.model import Eval
from rsq.run import Run
from rsq.training.schedule import Schedule


def facts(schedule: Schedule, best: Any, loss: Loss, env: Environment, violations: int) -> dict[str, Any]:
    """`best` is the candidate that steering chose, if there is a budget."""
    found: dict[str, Any] = {"frames": schedule.frames, "notes": []}
    if schedule.progress < 1:
        found["stopped_early"] = True
        found["notes"].append(f"A callback stopped training after {schedule.frames:,} of {schedule.total:,} frames.")
    if isinstance(loss, Penalised) and not violations:
        where = f" Check env.cost_key, now {env.cost_key!r}." if isinstance(env, Gym) else ""
        found["notes"].append(f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")
    if isinstance(loss, Penalised) and loss.budget is not None:
        met = best["risk"] <= loss.budget
        found["validation"] = {"met": met, **{name: best[name] for name in ("risk", "episodes", "frames")}}
        measured = f"a risk of {number(best['risk'])} on {best['episodes']:,} validation episodes"
        if met:
            say(f"The policy from frame {best['frames']:,} meets the budget of {loss.budget:g}, with {measured}.")
        else:
            found["notes"].append(
                f"The budget of {loss.budget:g} was not met. This is the safest policy found, with {measured}. "
                "Raise loss.budget or train.frames."
            )
    for note in found["notes"]:
        say(f"Warning: {note}")
    return found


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
