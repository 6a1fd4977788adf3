"""A fit that starts from another run's policy."""

from rsq.errors import InputError
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.run import Run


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
        "constraints": source.constraints == agent.constraints,
    }
    if differing := [name for name, same in needs.items() if not same]:
        raise InputError(f"train.start_from: {folder} differs from this recipe in its {' and '.join(differing)}.")
    # Which readings to blank goes with the network, unless they are another robot's.
    own = {} if source.spaces.matches(agent.spaces) else {"inputs._extra_state": agent.inputs.blanked}
    agent.load_state_dict(source.state_dict() | own)
