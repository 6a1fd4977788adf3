"""All that acts: the inputs, the network and the action rule. Saved as tensors and plain data."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features import features
from rsq.legacy import FORMAT
from rsq.losses import Loss, Penalised, losses
from rsq.losses.base import TASK, VIOLATION
from rsq.networks import Network, networks
from rsq.policy import dial
from rsq.policy.inputs import Inputs
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.risk import Estimator, estimators


class Senses(NamedTuple):
    """The options of the environment that go with a policy wherever it acts."""

    features: str
    ramps: bool
    history: int
    action_repeat: int

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        return cls(*(options[name] for name in cls._fields))


class Decision(NamedTuple):
    """For each of a batch: the action's index, the risk of its discounted violation cost, and the next history."""

    action: Tensor
    risk: Tensor
    history: Tensor


class Agent(nn.Module):
    """Takes the action with the least expected cost-to-go plus `weight` times its risk.

    The network predicts the stage and violation costs in multiples of `units` [2]. `bounds` [2, 2] are the least
    and the greatest discounted sum of each that the costs seen in training allow, in the environment's units.
    """

    def __init__(self, spaces: Spaces, senses: Senses, network: Network, loss: Loss, estimator: Estimator) -> None:
        super().__init__()
        self.spaces, self.senses, self.action_repeat = spaces, senses, senses.action_repeat
        self.options, self.loss, self.estimator = network, loss, estimator
        with _blamed(f"env.features: {senses.features}"):
            self.inputs = Inputs(spaces, features.make(senses.features), senses.history, senses.ramps)
        heads, quantiles = loss.outputs(network.quantiles)
        self.wary = isinstance(loss, Penalised) and heads > VIOLATION
        self.weighted = self.wary and network.weighted
        with _blamed(f"network.name: {network.name}"):
            size = self.inputs.size + self.weighted
            self.network = QuantileNetwork(network, size, heads, len(spaces.actions), quantiles)
        self.weight, self.units = nn.Buffer(torch.zeros(())), nn.Buffer(torch.ones(2, dtype=torch.float64))
        self.bounds = nn.Buffer(torch.zeros(2, 2, dtype=torch.float64))
        self.barred = nn.Buffer(torch.zeros(len(spaces.actions)), persistent=False)
        self.barred[self.inputs.features.barred(spaces)] = torch.inf
        self.eval()

    def encode(self, observations: Tensor, weights: Tensor) -> Tensor:
        """The network's inputs, for observations that `inputs.perceive` gave and a risk weight [batch] for each."""
        return self.inputs(observations, *([dial.as_input(weights)] if self.weighted else []))

    def choose(self, outputs: Outputs, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The best action [batch], and every action's risk [batch, actions], which is NaN if none is predicted."""
        scores = outputs.means(TASK) + self.barred.to(outputs.hidden.device)
        if not self.wary:
            return scores.argmin(-1), torch.full_like(scores, torch.nan)
        loss, least = cast(Penalised, self.loss), self.bounds[VIOLATION, 0].float()
        feared = risks = loss.risk_of_atoms(outputs.quantiles(VIOLATION), self.estimator).maximum(least)
        if loss.budget is not None and loss.blend < 1:
            feared = outputs.means(VIOLATION).maximum(least).lerp(risks, dial.blend_at(weights, loss.blend)[:, None])
        return (scores + weights[:, None] * feared).argmin(-1), risks

    @torch.no_grad()
    def greedy(self, observations: Tensor, weights: Tensor) -> Tensor:
        """The best action [batch]."""
        return self.choose(self.network(self.encode(observations, weights)), weights)[0]

    @torch.no_grad()
    def forward(self, readings: Tensor, history: Tensor | None = None, weights: Tensor | None = None) -> Decision:
        """Decide on flat `readings` [batch, n]: by default as an episode starts, and at the agent's own weight."""
        observations = self.inputs.perceive(readings, history)
        weights = self.weight.expand(readings.shape[0]) if weights is None else weights
        actions, risks = self.choose(self.network(self.encode(observations, weights)), weights)
        risk = risks.gather(-1, actions[:, None]).squeeze(-1) * self.units[VIOLATION].float()
        return Decision(actions, risk, self.inputs.remember(observations, actions))

    def to_data(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "spaces": self.spaces.to_data(),
            **self.senses._asdict(),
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
            agent = cls(Spaces.from_data(data["spaces"]), Senses.of(data), *parts)
        agent.load_state_dict(data["state"])
        return agent


@contextlib.contextmanager
def _blamed(part: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{part}: {cause}") from error
