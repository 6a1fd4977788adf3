"""A trained controller, loaded from its run folder without the environment or the training code."""

import os
from typing import Any

import torch

from rsq.errors import InputError
from rsq.legacy import upgrade_policy
from rsq.policy.agent import Agent
from rsq.run import Run
from rsq.storage import load_tensors


class Policy:
    """Call it with the environment's own observation to get the action that `env.step` takes.

    Hold each action for `action_repeat` steps, and call `reset` at the start of each episode.
    """

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self.action_repeat: int = agent.action_repeat

    def __call__(self, observation: Any) -> Any:
        return self._agent.spaces.action(int(self._decide(observation)[0]))

    def risk(self, observation: Any) -> float:
        """The predicted risk of the discounted violation cost from here on; NaN if the loss predicts none."""
        return float(self._decide(observation)[1])

    def reset(self) -> None:
        """Forget the last episode. A policy that keeps no memory, as today's do not, has nothing to forget."""

    def _decide(self, observation: Any) -> tuple[torch.Tensor, torch.Tensor]:
        return self._agent(torch.from_numpy(self._agent.spaces.flatten(observation))[None])


def load_policy(run: str | os.PathLike[str], *, trust: bool = False) -> Policy:
    """The policy in the folder `run`. With `trust`, the modules of a user's own parts may be imported."""
    return Policy(load_agent(Run.open(run), trust))


def load_agent(run: Run, trust: bool = False) -> Agent:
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
        "network": source.options == agent.options,
        "kind of loss": source.network.shape == agent.network.shape,
    }
    if differing := [name for name, same in needs.items() if not same]:
        raise InputError(f"train.start_from: {folder} differs from this recipe in its {' and '.join(differing)}.")
    # Which readings to blank goes with the network, unless they are another robot's.
    own = {} if source.spaces.matches(agent.spaces) else {"inputs._extra_state": agent.inputs.blanked}
    agent.load_state_dict(source.state_dict() | own)
