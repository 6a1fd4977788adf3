"""A fit that starts from another run's policy."""

from typing import Any

from rsq.envs.base import GRID
from rsq.errors import InputError
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.recipe import flatten
from rsq.runs.folder import Run

SHAPE = ("env.grid", "env.ordered", "env.ramps", "env.history", "network.")


def inherited_shape(folder: str | None) -> dict[str, Any]:
    """The keys that decide the network's shape in the run `folder`. One that is no run is refused by `start_from`."""
    if not (folder and (source := Run(folder)).exists() and source.recipe_file.exists()):
        return {}
    settings = {"env.grid": GRID} | flatten(source.settings())  # an environment without the option lists its actions
    return {key: value for key, value in settings.items() if key.startswith(SHAPE)}


def start_from(folder: str, agent: Agent) -> None:
    """Give `agent` all that the policy in the run `folder` has learned."""
    try:
        source = load_agent(Run.open(folder))
    except InputError as error:
        raise InputError(f"train.start_from: {error}") from None
    needs = {
        "observations and actions": agent.inputs.features.carry_over(source.spaces, agent.spaces),
        "env.features": source.inputs.features == agent.inputs.features,
        "env.ramps or env.history": (source.inputs.piecewise, source.inputs.depth)
        == (agent.inputs.piecewise, agent.inputs.depth),
        "network": source.options == agent.options,
        "kind of loss": source.network.shape == agent.network.shape,
        "env.cost_feedback": bool(source.feedback) == bool(agent.feedback),
        "train.baseline": bool(source.baseline) == bool(agent.baseline),
        "constraints": source.constraints == agent.constraints,
    }
    if differing := [name for name, same in needs.items() if not same]:
        raise InputError(f"train.start_from: {folder} differs from this recipe in its {' and '.join(differing)}.")
    # Which values to blank goes with the network, unless they are another robot's.
    own = {} if source.spaces.matches(agent.spaces) else {"inputs._extra_state": agent.inputs.blanked}
    agent.load_state_dict(source.state_at(source.point.tolist()) | own)
    agent.centre = source.centre
