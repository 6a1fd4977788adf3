"""A trained controller, loaded from its run folder without the environment or the training code."""

import os

import torch

from rsq.errors import InputError, say
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.policy.controller import Policy
from rsq.policy.release import released
from rsq.runs.folder import Run
from rsq.runs.formats import upgrade_policy
from rsq.runs.frontier import is_sure
from rsq.runs.storage import load_tensors
from rsq.verdict import Budget, asked_for, spell


def load_policy(
    run: str | os.PathLike[str], *, trust: bool = False, budget: Budget | None = None, unsafe: bool = False
) -> Policy:
    """The policy in the folder `run`. With `trust`, the modules of a user's own parts may be imported.

    With `budget`, it is the point that suits that budget on the frontier that was last measured. For a run
    with several, it is a mapping of those to change. A run that is broken or unfinished is refused, unless `unsafe`.
    """
    folder = Run.open(run)
    agent = load_agent(folder, trust, budget)
    return Policy(agent, released(folder, agent, unsafe))


def load_agent(run: Run, trust: bool = False, budget: Budget | None = None, env: str | None = None) -> Agent:
    """With `budget`, at its point of the frontier on `env`, or else of the latest."""
    agent = _read(run, trust)
    own = budget_of(agent.loss)
    if budget is None or ((budget := asked_for(budget, own)) == own and not run.frontiers()):
        return agent
    frontier = run.frontier(env)
    point = frontier.at(budget)
    say(f"For a budget of {spell(budget, '{:g}'.format)}, as measured on {frontier.env}. {frontier.price(point)}")
    say("Those episodes chose the policy, so they confirm nothing. `rsq eval --settle` with this --budget can.")
    unsure = [] if is_sure(point, budget) else ["The risk is so near the budget that it may well be over it."]
    for doubt in (*unsure, *frontier.doubts(point, budget)):
        say(f"Warning: {doubt}")
    agent.weight.copy_(torch.tensor(point.weights))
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
