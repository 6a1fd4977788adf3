"""All that acts: the inputs, the network and the action rule. Saved as tensors and plain data."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features import features
from rsq.legacy import FORMAT
from rsq.losses import Loss, Penalised, losses
from rsq.losses.base import TASK, VIOLATION
from rsq.networks import Network, networks
from rsq.policy.inputs import Inputs
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.risk import Estimator, estimators


class Agent(nn.Module):
    """Takes the action with the least expected cost-to-go plus `weight` times its risk.

    The network predicts the stage and violation costs in multiples of `units` [2].
    """

    def __init__(
        self, spaces: Spaces, features_name: str, action_repeat: int, network: Network, loss: Loss, estimator: Estimator
    ) -> None:
        super().__init__()
        self.spaces, self.action_repeat, self.options = spaces, action_repeat, network
        self.loss, self.estimator = loss, estimator
        with _blamed(f"env.features: {features_name}"):
            self.inputs = Inputs(spaces, features.make(features_name))
        heads, quantiles = loss.outputs(network.quantiles)
        with _blamed(f"network.name: {network.name}"):
            self.network = QuantileNetwork(network, self.inputs.size, heads, len(spaces.actions), quantiles)
        self.weight, self.units = nn.Buffer(torch.zeros(())), nn.Buffer(torch.ones(2, dtype=torch.float64))
        self.barred = nn.Buffer(torch.zeros(len(spaces.actions)), persistent=False)
        self.barred[self.inputs.features.barred(spaces)] = torch.inf
        self.eval()

    def choose(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """The best action [batch], and every action's risk [batch, actions], which is NaN if none is predicted."""
        scores = outputs.means(TASK) + self.barred.to(outputs.hidden.device)
        if not isinstance(self.loss, Penalised) or outputs.shape[0] <= VIOLATION:
            return scores.argmin(-1), torch.full_like(scores, torch.nan)
        risks = self.loss.risk_of_atoms(outputs.quantiles(VIOLATION), self.estimator)
        return (scores + self.weight * risks).argmin(-1), risks

    @torch.no_grad()
    def greedy(self, observations: Tensor) -> Tensor:
        """The best action [batch] for observations that `inputs.perceive` gave."""
        return self.choose(self.network(self.inputs(observations)))[0]

    @torch.no_grad()
    def forward(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """For flat `readings` [batch, n]: the best action, and the risk of its discounted violation cost-to-go."""
        actions, risks = self.choose(self.network(self.inputs(self.inputs.perceive(readings))))
        return actions, risks.gather(-1, actions[:, None]).squeeze(-1) * self.units[VIOLATION].float()

    def to_data(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "spaces": self.spaces.to_data(),
            "features": self.inputs.features.name,
            "action_repeat": self.action_repeat,
            "network": self.options.model_dump(mode="json"),
            "loss": self.loss.model_dump(mode="json"),
            "estimator": self.estimator.model_dump(mode="json"),
            "state": {name: tensor.clone() for name, tensor in self.state_dict().items()},
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Imports the module of any part that is named as `module:name`."""
        kinds: dict[str, Any] = {"network": networks, "loss": losses, "estimator": estimators}
        parts = (registry.make(data[kind]["name"], **data[kind]) for kind, registry in kinds.items())
        with torch.random.fork_rng(devices=[]):
            agent = cls(Spaces.from_data(data["spaces"]), data["features"], data["action_repeat"], *parts)
        agent.load_state_dict(data["state"])
        return agent


@contextlib.contextmanager
def _blamed(part: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{part}: {cause}") from error
