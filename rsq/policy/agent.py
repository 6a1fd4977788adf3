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
from rsq.legacy import FORMAT
from rsq.losses import Loss, Penalised, dial, losses
from rsq.losses.base import VIOLATION, Values
from rsq.losses.penalised import constraints_of
from rsq.networks import Network, networks
from rsq.policy.actor import ActorCritic
from rsq.policy.inputs import Inputs
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.risk import Estimator, estimators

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
    """For each of a batch: the choice, the axes, the risk of each discounted violation cost, and the next history."""

    action: Tensor
    axes: Tensor
    risk: Tensor
    history: Tensor


class Agent(nn.Module):
    """Takes the action to which its loss gives the least score, at its risk `weight` for each constraint.

    The network predicts the stage cost and each violation cost in multiples of `units`. `bounds` [costs, 2] are the
    least and the greatest discounted sum of each that the costs seen in training allow, in the environment's units.
    It is `masked` if training saw an action mask.
    """

    def __init__(self, spaces: Spaces, senses: Senses, network: Network, loss: Loss, estimator: Estimator) -> None:
        super().__init__()
        self.spaces, self.senses, self.action_repeat = spaces, senses, senses.action_repeat
        self.options, self.loss, self.estimator, self.constraints = network, loss, estimator, constraints_of(loss)
        with _blamed(f"env.features: {senses.features}"):
            self.inputs = Inputs(spaces, features.make(senses.features), senses.history, senses.ramps, network.sees)
        (heads, quantiles), limits = loss.outputs(network.quantiles), len(self.constraints) or 1
        if self.constraints and heads != 1 + limits:
            raise InputError(f"loss.name: {loss.name} has {heads} heads, and these budgets need {1 + limits}.")
        self.wary = isinstance(loss, Penalised) and heads > VIOLATION
        self.weighted = self.wary and network.weighted
        self.width, shape = self.inputs.size + self.weighted * limits, (heads, len(spaces.actions), quantiles)
        seen: dict[str, Any] = (
            {"pictures": camera.pictures, "frames": camera.frames} if (camera := self.inputs.camera) else {}
        )
        parts = functools.partial(network.build, **seen), self.width, shape, network.dueling
        with _blamed(f"network.name: {network.name}"):
            axes = spaces.actions.axes
            self.network = ActorCritic(*parts, axes, network.critics) if axes else QuantileNetwork(*parts)
        self.weight, self.masked = nn.Buffer(torch.zeros(limits)), nn.Buffer(torch.tensor(False))
        self.units = nn.Buffer(torch.ones(1 + limits, dtype=torch.float64))
        self.bounds = nn.Buffer(torch.zeros(1 + limits, 2, dtype=torch.float64))
        self.barred = nn.Buffer(torch.zeros(len(spaces.actions)), persistent=False)
        self.barred[self.inputs.features.barred(spaces)] = BARRED
        self.eval()

    def encode(self, observations: Tensor, weights: Tensor) -> Tensor:
        """The network's inputs, for observations that `inputs.perceive` gave and `weights` [batch, constraints]."""
        return self.inputs(observations, *([dial.as_input(weights)] if self.weighted else []))

    def risks(self, outputs: Outputs) -> list[Tensor]:
        """[batch, choices] for each constraint, if the loss predicts any."""
        return self.loss.risks(self._values(outputs), self.estimator)

    def scores(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None, risks: Any = None) -> Tensor:
        """What the action rule minimises [batch, choices]. Give it the `risks`, if they are at hand."""
        scores = self.loss.score(self._values(outputs), risks or self.risks(outputs), weights)
        scores = scores + self.barred.to(scores.device)
        return scores if masks is None else scores.masked_fill(~masks, torch.inf)

    def _values(self, outputs: Outputs) -> Values:
        return Values(outputs.means, outputs.quantiles, self.bounds[:, 0])

    def choose(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best of the choices that `masks` allow [batch], and its risks [batch, constraints] or NaN."""
        scores = self.scores(outputs, weights, masks, risks := self.risks(outputs))
        choices, stacked = scores.argmin(-1), torch.stack(risks or [torch.full_like(scores, torch.nan)], -1)
        return choices, stacked.gather(1, choices[:, None, None].expand(-1, 1, stacked.shape[2]))[:, 0]

    @torch.no_grad()
    def greedy(self, observations: Tensor, weights: Tensor, masks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best choice [batch] and axes [batch, axes]."""
        axes = self.network.propose(inputs := self.encode(observations, weights))
        if len(self.barred) == 1:
            return torch.zeros(len(axes), dtype=torch.int64), axes
        return self.scores(self.network.evaluate(inputs, axes, 1)[0], weights, masks).argmin(-1), axes

    def act(self, readings: Tensor, history: Tensor, weights: Tensor, masks: Tensor | None) -> tuple[Tensor, ...]:
        """A `Decision` without its risk, which an actor does not need."""
        choices, axes = self.greedy(observations := self.inputs.perceive(readings, history), weights, masks)
        return choices, axes, self.inputs.remember(observations, choices, axes)

    @torch.no_grad()
    def forward(
        self,
        readings: Tensor,
        history: Tensor | None = None,
        weights: Tensor | None = None,
        masks: Tensor | None = None,
    ) -> Decision:
        """Decide on flat `readings` [batch, n]: by default as an episode starts, and at the agent's own weight."""
        observations = self.inputs.perceive(readings, history)
        weights = self.weight.expand(readings.shape[0], -1) if weights is None else weights
        axes = self.network.propose(inputs := self.encode(observations, weights))
        choices, risks = self.choose(self.network.evaluate(inputs, axes, 1)[0], weights, masks)
        history = self.inputs.remember(observations, choices, axes)
        return Decision(choices, axes, risks * self.units[VIOLATION:].float(), history)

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
