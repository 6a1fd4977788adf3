"""All that acts: the inputs, the network and the action rule. Saved as tensors and plain data."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from rsq.envs.base import Features
from rsq.envs.spaces import Spaces
from rsq.losses import Loss, Penalised, losses
from rsq.losses.base import TASK, VIOLATION
from rsq.policy.inputs import Inputs
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.recipe.model import Network
from rsq.risk import Estimator, estimators


class Agent(nn.Module):
    """Takes the action with the least expected cost-to-go plus `weight` times its risk.

    The network predicts the stage and violation costs in multiples of `units` [2].
    """

    weight: Tensor
    units: Tensor
    barred: Tensor

    def __init__(
        self, spaces: Spaces, features: Features, action_repeat: int, network: Network, loss: Loss, estimator: Estimator
    ) -> None:
        super().__init__()
        self.spaces, self.action_repeat, self.options = spaces, action_repeat, network
        self.loss, self.estimator = loss, estimator
        self.inputs = Inputs(spaces, features)
        heads, quantiles = loss.outputs(network.quantiles)
        self.network = QuantileNetwork(network, self.inputs.size, heads, len(spaces.actions), quantiles)
        self.register_buffer("weight", torch.zeros(()))
        self.register_buffer("units", torch.ones(2, dtype=torch.float64))
        # A robot that stands still in a goal task sees the same again, and so would stand for ever.
        still = torch.from_numpy(spaces.actions.reshape(len(spaces.actions), -1) == 0).all(-1)
        barred = still & (features == "goal" and spaces.actions.dtype.kind == "f")
        self.register_buffer("barred", torch.where(barred, torch.inf, 0.0), persistent=False)

    def choose(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """The best action [batch], and every action's risk [batch, actions], which is NaN if none is predicted."""
        scores = outputs.means(TASK) + self.barred.to(outputs.hidden.device)
        if not isinstance(self.loss, Penalised) or len(outputs.bias) <= VIOLATION:
            return scores.argmin(-1), torch.full_like(scores, torch.nan)
        risks = self.loss.risk_of_atoms(outputs.quantiles(VIOLATION), self.estimator)
        return (scores + self.weight * risks).argmin(-1), risks

    @torch.no_grad()
    def greedy(self, observations: Tensor) -> Tensor:
        """The best action [batch] for observations that `inputs.perceive` gave."""
        return self.choose(self.network.outputs(self.inputs(observations)))[0]

    @torch.no_grad()
    def forward(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        """For flat `readings` [batch, n]: the best action, and the risk of its discounted violation cost-to-go."""
        actions, risks = self.choose(self.network.outputs(self.inputs(self.inputs.perceive(readings))))
        return actions, risks.gather(-1, actions[:, None]).squeeze(-1) * self.units[VIOLATION].float()

    def to_data(self) -> dict[str, Any]:
        return {
            "spaces": self.spaces.to_data(),
            "features": self.inputs.features,
            "action_repeat": self.action_repeat,
            "network": self.options.model_dump(mode="json"),
            "loss": self.loss.model_dump(mode="json"),
            "estimator": self.estimator.model_dump(mode="json"),
            "state": {name: tensor.clone() for name, tensor in self.state_dict().items()},
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Imports the module of a loss or estimator that is named as `module:name`."""
        loss = losses.make(data["loss"]["name"], **data["loss"])
        estimator = estimators.make(data["estimator"]["name"], **data["estimator"])
        spaces, network = Spaces.from_data(data["spaces"]), Network(**data["network"])
        with torch.random.fork_rng(devices=[]):
            agent = cls(spaces, data["features"], data["action_repeat"], network, loss, estimator)
        agent.load_state_dict(data["state"])
        return agent
