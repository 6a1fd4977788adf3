"""Score a user's own controller as a run's policy is scored."""

from collections.abc import Mapping, Sequence
from typing import Any

from rsq.envs.controllers import Controller
from rsq.errors import InputError
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.places import Place, place_of
from rsq.evaluation.scoring import Scorer
from rsq.losses import Loss
from rsq.policy import Policy, load_agent
from rsq.recipe.load import recipe_for
from rsq.recipe.protocol import Eval
from rsq.runs.folder import Run
from rsq.system.cpu import cores, one_thread
from rsq.verdict import Budget
from rsq.verdict.score import Score


def problem_of(
    env: Any, budget: Budget | None, conditions: Mapping[str, Any], overrides: Sequence[str] | Mapping[str, Any]
) -> tuple[Place, Loss]:
    """Where a controller is to play, under these `conditions`, and the loss whose budget it is held to."""
    if env is None:
        raise InputError("A controller has no environment of its own. Name one with --env (env= in Python).")
    conditions = {name: each for name, each in conditions.items() if each}
    settings = {"env": conditions, "loss": {"name": "cvar", "budget": budget}}
    recipe = recipe_for(settings, overrides, env)
    return Place(recipe.env, {name: dict(recipe.env)[name] for name in conditions}), recipe.loss


def score_controller(controller: Controller, place: Place, loss: Loss, protocol: Eval, seconds: float) -> Score:
    """It acts at every step, on the environment's own actions.

    Only a class can have an instance for each episode. Anything else may remember, and so plays one episode at a time.
    """
    options: dict[str, Any] = {"action_repeat": 1, "grid": None}
    if isinstance(controller.source, Policy):
        options["action_repeat"] = controller.source.action_repeat
    if not controller.is_class:
        options["count"] = 1
    env = place.env.model_copy(update={name: each for name, each in options.items() if name in dict(place.env)})
    with one_thread():
        return Scorer(None, cores())(
            Candidate.of_controller(controller, loss), place._replace(env=env), protocol, seconds
        )


def score_beside(run: Run, controller: Controller, trust: bool, env: str | None = None) -> Score:
    """On the environment of `run`, or on `env`, and at its budget."""
    if env:
        run.check_import(env, trust)
    protocol = Eval(seeds=run.settings()["eval"]["seeds"], seconds=None)
    loss = load_agent(run, trust).loss
    return score_controller(controller, place_of(run, env, trust), loss, protocol, protocol.patience())
