"""A trained controller, loaded from its run folder without the environment or the training code."""

import os
from typing import Any

import torch

from rsq.errors import InputError, say
from rsq.frontier import checked
from rsq.legacy import upgrade_policy
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent, Decision
from rsq.run import Run
from rsq.storage import load_tensors


class Policy:
    """Call it with the environment's own observation to get the action that `env.step` takes.

    Hold each action for `action_repeat` steps, and call `reset` at the start of each episode.
    """

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._latest: tuple[torch.Tensor, Decision] | None = None
        self.action_repeat: int = agent.action_repeat

    def __call__(self, observation: Any) -> Any:
        self._latest = self._decide(observation)
        return self._agent.spaces.action(int(self._latest[1].action))

    def risk(self, observation: Any) -> float:
        """The predicted risk of the discounted violation cost from here on; NaN if the loss predicts none."""
        readings, decision = self._decide(observation)
        if self._latest and torch.equal(readings, self._latest[0]):  # it was just acted on, and is now in the history
            decision = self._latest[1]
        return float(decision.risk)

    def reset(self) -> None:
        """Forget the last episode, which a policy with `env.history` remembers."""
        self._latest = None

    def _decide(self, observation: Any) -> tuple[torch.Tensor, Decision]:
        readings = torch.tensor(self._agent.spaces.flatten(observation))[None]
        return readings, self._agent(readings, self._latest[1].history if self._latest else None)


def load_policy(run: str | os.PathLike[str], *, trust: bool = False, budget: float | None = None) -> Policy:
    """The policy in the folder `run`. With `trust`, the modules of a user's own parts may be imported.

    With `budget`, it is the point that suits that budget on the frontier that was last measured.
    """
    return Policy(load_agent(Run.open(run), trust, budget))


def load_agent(run: Run, trust: bool = False, budget: float | None = None, env: str | None = None) -> Agent:
    """With `budget`, at its point of the frontier on `env`, or else of the latest."""
    agent = _read(run, trust)
    if budget is None or (checked(budget) == budget_of(agent.loss) and not run.frontiers()):
        return agent
    frontier = run.frontier(env)
    point = frontier.at(float(budget))
    say(f"For a budget of {float(budget):g}, as measured on {frontier.env}. {frontier.price(point)}")
    for doubt in frontier.doubts(point, float(budget)):
        say(f"Warning: {doubt}")
    agent.weight.fill_(point["weight"])
    agent.loss = agent.loss.model_copy(update={"budget": float(budget)})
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


def start_from(folder: str, agent: Agent) -> None:
    """Give `agent` all that the policy in the run `folder` has learned."""
    try:
        source = load_agent(Run.open(folder))
    except InputError as error:
        raise InputError(f"train.start_from: {error}") from None
    needs = {
        "observations and actions": agent.inputs.features.carry_over(source.spaces, agent.spaces),
        "env.features": source.inputs.features == agent.inputs.features,
        "env.ramps or env.history": (source.inputs.ramped, source.inputs.depth)
        == (agent.inputs.ramped, agent.inputs.depth),
        "network": source.options == agent.options,
        "kind of loss": source.network.shape == agent.network.shape,
    }
    if differing := [name for name, same in needs.items() if not same]:
        raise InputError(f"train.start_from: {folder} differs from this recipe in its {' and '.join(differing)}.")
    # Which readings to blank goes with the network, unless they are another robot's.
    own = {} if source.spaces.matches(agent.spaces) else {"inputs._extra_state": agent.inputs.blanked}
    agent.load_state_dict(source.state_dict() | own)
