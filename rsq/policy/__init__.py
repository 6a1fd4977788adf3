"""A trained controller, loaded from its run folder without the environment or the training code."""

import os
from typing import Any

from rsq.envs.controllers import Controller
from rsq.errors import InputError, say
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.policy.baseline import acts_as_recorded
from rsq.policy.loaded import Policy
from rsq.policy.release import released
from rsq.runs.folder import Run
from rsq.runs.formats import upgrade_policy
from rsq.runs.frontier import is_sure
from rsq.runs.storage import load_tensors
from rsq.system.leniency import lenient
from rsq.verdict import Budget, asked_for, spell


@lenient()
def load_policy(
    run: str | os.PathLike[str],
    *,
    trust: bool = False,
    budget: Budget | None = None,
    unsafe: bool = False,
    baseline: Any = None,
) -> Policy:
    """The policy in the folder `run`. With `trust`, the modules of a user's own parts may be imported.

    With `budget`, it is the point that suits that budget on the frontier that was last measured. For a run
    with several, it is a mapping of those to change. A run that is broken or unfinished is refused, unless `unsafe`.
    A run that was started from your controller needs that `baseline` again, or else `trust` to import it by its name.
    """
    folder = Run.open(run)
    agent = load_agent(folder, trust, budget)
    verdict = released(folder, agent, unsafe)
    supply_baseline(folder, agent, baseline, trust)
    return Policy(agent, verdict)


def supply_baseline(run: Run, agent: Agent, given: Any, trust: bool) -> None:
    """Give `agent` the controller that it was started from, if any. A verdict holds for that one alone."""
    if not (baseline := agent.baseline):
        if given is not None:
            raise InputError(f"{run.path} was not started from a baseline, so it takes none.")
        return
    if given is None and not trust:
        module, _, name = baseline.name.rpartition(":")
        raise InputError(
            f"{run.path} needs its baseline {baseline.name!r} at every step, and rsq runs no code unasked. In Python, "
            f"import {name} from {module} and pass baseline={name}. Or let rsq import it: pass --trust (trust=True)."
        )
    controller = Controller(baseline.name if given is None else given)
    if not acts_as_recorded(controller, baseline.record, agent.spaces, agent.constraints):
        raise InputError(
            f"{controller.name} does not act as the baseline {baseline.name} did when {run.path} was trained, so "
            "nothing is known of the policy with it. Supply the controller as it was, or fit again."
        )
    baseline.controller = controller


def load_agent(run: Run, trust: bool = False, budget: Budget | None = None, env: str | None = None) -> Agent:
    """With `budget`, at its point of the frontier on `env`, or else of the latest."""
    agent = _read(run, trust)
    own = budget_of(agent.loss)
    if budget is None or ((budget := asked_for(budget, own)) == own and (agent.defers or not run.frontiers())):
        return agent
    frontier = run.frontier(env)
    point = frontier.at(budget)
    say(f"For a budget of {spell(budget, '{:g}'.format)}, as measured on {frontier.env}. {frontier.price(point)}")
    say("Those episodes chose the policy, so they confirm nothing. `rsq eval --settle` with this --budget can.")
    unsure = [] if is_sure(point, budget) else ["The risk is so near the budget that it may well be over it."]
    for doubt in (*unsure, *frontier.doubts(point, budget)):
        say(f"Warning: {doubt}")
    agent.move_to(point.settings)
    agent.loss = agent.loss.model_copy(update={"budget": budget})
    return agent


def _read(run: Run, trust: bool) -> Agent:
    if not run.policy_file.exists():
        raise InputError(f"{run.path} holds no policy yet. Train it with: {run.resume_command()}")
    data = load_tensors(run.policy_file)
    try:
        data = upgrade_policy(data)
        for name in (data["features"], *(data[part]["name"] for part in ("network", "loss", "estimator"))):
            run.check_import(name, trust)
        return Agent.from_data(data)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{run.policy_file} is not a policy that rsq wrote ({type(error).__name__}).") from error
