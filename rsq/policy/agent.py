"""All that acts: the inputs, the network and the action rule. Saved as tensors and plain data."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features import features
from rsq.losses import Loss, Penalised, losses, risk_weight
from rsq.losses.base import VIOLATION, Values
from rsq.losses.penalised import constraints_of
from rsq.networks import Network, networks
from rsq.policy.actor import ActorCritic
from rsq.policy.inputs import Inputs
from rsq.policy.memory import Memory
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.risk import Estimator, estimators
from rsq.runs.formats import FORMAT

BARRED = 1e30  # a score that loses to any other, except one that a mask forbids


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
    """For each of a batch: the discrete and the continuous action, each violation cost's risk, and the next memory."""

    action: Tensor
    continuous: Tensor
    risk: Tensor
    memory: Memory


class Agent(nn.Module):
    """Takes the action to which its loss gives the least score, at its risk `weight` for each constraint.

    The network predicts the stage cost and each violation cost in multiples of `units`. `bounds` [costs, 2] are the
    least and the greatest discounted sum of each that the costs seen in training allow, in the environment's units.
    It is `masked` if training saw an action mask.
    """

    def __init__(self, spaces: Spaces, senses: Senses, network: Network, loss: Loss, estimator: Estimator) -> None:
        super().__init__()
        self.spaces, self.senses, self.options = spaces, senses, network
        self.loss, self.estimator = loss, estimator
        self.action_repeat = senses.action_repeat
        self.constraints = constraints_of(loss)
        with _blamed(f"env.features: {senses.features}"):
            self.inputs = Inputs(spaces, features.make(senses.features), senses.history, senses.ramps, network.sees)

        heads, quantiles = loss.outputs(network.quantiles)
        violation_costs = len(self.constraints) or 1
        if self.constraints and heads != 1 + violation_costs:
            raise InputError(f"loss.name: {loss.name} has {heads} heads, and these budgets need {1 + violation_costs}.")
        self.weighs_risk = isinstance(loss, Penalised) and heads > VIOLATION
        self.weighted = self.weighs_risk and network.weighted
        self.input_size = self.inputs.size + (violation_costs if self.weighted else 0)
        with _blamed(f"network.name: {network.name}"):
            self.network = self._build((heads, len(spaces.actions), quantiles))

        self.weight = nn.Buffer(torch.zeros(violation_costs))
        self.masked = nn.Buffer(torch.tensor(False))
        self.units = nn.Buffer(torch.ones(1 + violation_costs, dtype=torch.float64))
        self.bounds = nn.Buffer(torch.zeros(1 + violation_costs, 2, dtype=torch.float64))
        self.barred = nn.Buffer(torch.zeros(len(spaces.actions)), persistent=False)
        self.barred[self.inputs.features.barred(spaces)] = BARRED
        self.eval()

    def _build(self, shape: tuple[int, int, int]) -> ActorCritic | QuantileNetwork:
        options = self.options
        camera = self.inputs.camera
        images: dict[str, Any] = {"pictures": camera.pictures, "frames": camera.frames} if camera else {}
        torso = functools.partial(options.build, **images)
        if dimensions := self.spaces.actions.dimensions:
            return ActorCritic(torso, self.input_size, shape, options.dueling, dimensions, options.critics)
        return QuantileNetwork(torso, self.input_size, shape, options.dueling)

    def encode(self, states: Tensor, weights: Tensor) -> Tensor:
        """The network's inputs, for `states` that `inputs.perceive` gave and `weights` [batch, constraints]."""
        return self.inputs(states, *([risk_weight.as_input(weights)] if self.weighted else []))

    def risks(self, outputs: Outputs) -> list[Tensor]:
        """[batch, actions] for each constraint, if the loss predicts any."""
        return self.loss.risks(self._values(outputs), self.estimator)

    def scores(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None, risks: Any = None) -> Tensor:
        """What the action rule minimises [batch, actions]. Give it the `risks`, if they are at hand."""
        scores = self.loss.score(self._values(outputs), risks or self.risks(outputs), weights)
        scores = scores + self.barred.to(scores.device)
        return scores if masks is None else scores.masked_fill(~masks, torch.inf)

    def _values(self, outputs: Outputs) -> Values:
        return Values(outputs.means, outputs.quantiles, self.bounds[:, 0])

    def choose(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best discrete action [batch] that `masks` allow, and its risks [batch, constraints] or NaN."""
        risks = self.risks(outputs)
        scores = self.scores(outputs, weights, masks, risks)
        discrete = scores.argmin(-1)
        stacked = torch.stack(risks or [torch.full_like(scores, torch.nan)], -1)
        return discrete, stacked.gather(1, discrete[:, None, None].expand(-1, 1, stacked.shape[2]))[:, 0]

    @torch.no_grad()
    def greedy(self, states: Tensor, weights: Tensor, masks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best discrete [batch] and continuous action [batch, dimensions]."""
        inputs = self.encode(states, weights)
        continuous = self.network.propose(inputs)
        if len(self.barred) == 1:
            return torch.zeros(len(continuous), dtype=torch.int64), continuous
        return self.scores(self.network.evaluate(inputs, continuous, 1)[0], weights, masks).argmin(-1), continuous

    def act(
        self, observations: Tensor, memory: Memory, weights: Tensor, masks: Tensor | None
    ) -> tuple[Tensor, Tensor, Memory]:
        """A `Decision` without its risk, which an actor does not need."""
        states = self.inputs.perceive(observations, memory)
        discrete, continuous = self.greedy(states, weights, masks)
        return discrete, continuous, self.inputs.remember(states, discrete, continuous)

    @torch.no_grad()
    def forward(
        self,
        observations: Tensor,
        memory: Memory | None = None,
        weights: Tensor | None = None,
        masks: Tensor | None = None,
    ) -> Decision:
        """Decide on flat `observations` [batch, n]: by default as an episode starts, and at the agent's own weight."""
        states = self.inputs.perceive(observations, memory)
        weights = self.weight.expand(observations.shape[0], -1) if weights is None else weights
        inputs = self.encode(states, weights)
        continuous = self.network.propose(inputs)
        discrete, risks = self.choose(self.network.evaluate(inputs, continuous, 1)[0], weights, masks)
        memory = self.inputs.remember(states, discrete, continuous)
        return Decision(discrete, continuous, risks * self.units[VIOLATION:].float(), memory)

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
