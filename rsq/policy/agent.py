"""All that acts: the inputs, the network and the action rule. Saved as tensors and plain data."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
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
from rsq.policy.baseline import Baseline
from rsq.policy.feedback import Feedback
from rsq.policy.inputs import Inputs
from rsq.policy.memory import Memory
from rsq.policy.network import Outputs, QuantileNetwork
from rsq.policy.ranges import Ranges
from rsq.risk import Estimator, estimators
from rsq.runs.formats import FORMAT

BARRED = 1e30  # a score that loses to any other, except one that a mask forbids


class Senses(NamedTuple):
    """The options of the environment that go with a policy wherever it acts."""

    features: str
    ramps: bool
    history: int
    action_repeat: int
    cost_feedback: bool = False

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        return cls(**{name: options[name] for name in cls._fields if name in options})


class Signals(NamedTuple):
    """What an agent is given for a batch of decisions. It needs only those that it was trained with."""

    observations: Tensor
    """[batch, values], flat."""
    masks: Tensor | None = None
    costs: Tensor | None = None
    """[batch, constraints]: what the last step cost."""
    suggestions: Tensor | None = None
    """[batch, 1 + dimensions]: the baseline's discrete action, and then its continuous ones."""


State = dict[str, Tensor]
"""All that a decision rests on, as replay stores it: the `observation` with its history, and any `mask`, `suggestion`,
cost `spent` so far and decisions `elapsed`."""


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
    The stage cost-to-go is predicted less its `centre`. It is `masked` if training saw an action mask.
    """

    def __init__(
        self,
        spaces: Spaces,
        senses: Senses,
        network: Network,
        loss: Loss,
        estimator: Estimator,
        baseline: dict[str, Any] | None = None,
    ) -> None:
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
        self.feedback = self._feedback() if senses.cost_feedback else None
        self.of_excess = senses.cost_feedback or loss.counts_failures
        self.baseline = Baseline(baseline, spaces.actions) if baseline else None
        weight_inputs = violation_costs if self.weighted else 0
        self.input_size = weight_inputs + sum(each.size for each in (self.inputs, self.feedback, self.baseline) if each)
        with _blamed(f"network.name: {network.name}"):
            self.network = self._build((heads, len(spaces.actions), quantiles))

        self.weight = nn.Buffer(torch.zeros(violation_costs))
        self.masked = nn.Buffer(torch.tensor(False))
        self.units = nn.Buffer(torch.ones(1 + violation_costs, dtype=torch.float64))
        self.bounds = nn.Buffer(torch.zeros(1 + violation_costs, 2, dtype=torch.float64))
        self.barred = nn.Buffer(torch.zeros(len(spaces.actions)), persistent=False)
        self.barred[self.inputs.features.barred(spaces)] = BARRED
        self.centre = 0.0
        self.ranges = Ranges(spaces)
        self.eval()

    def _feedback(self) -> Feedback:
        if not (isinstance(self.loss, Penalised) and self.loss.budget is not None and self.weighted):
            raise InputError("env.cost_feedback needs a loss.budget to spend, and network.weighted=true.")
        return Feedback(self.loss.thresholds())

    def _build(self, shape: tuple[int, int, int]) -> ActorCritic | QuantileNetwork:
        options = self.options
        camera = self.inputs.camera
        images: dict[str, Any] = {"pictures": camera.pictures, "frames": camera.frames} if camera else {}
        torso = functools.partial(options.build, **images)
        dimensions = self.spaces.actions.dimensions
        positive = self.loss.is_positive(self.of_excess)
        critics = [
            QuantileNetwork(torso, self.input_size + dimensions, shape, options.dueling, positive)
            for _ in range(options.critics if dimensions else 1)
        ]
        if not dimensions:
            return critics[0]
        return ActorCritic(critics, torso, self.input_size, dimensions, bool(self.baseline))

    # Its point of the frontier.

    @property
    def point(self) -> Tensor:
        """Each constraint's risk weight, and with feedback then each one's threshold."""
        return torch.cat([self.weight, self.feedback.threshold]) if self.feedback else self.weight

    def move_to(self, point: Sequence[float]) -> None:
        """From then on it takes its own actions, and not its baseline's."""
        self.load_state_dict(self.state_at(point))

    def state_at(self, point: Sequence[float]) -> dict[str, Tensor]:
        """Its `state_dict`, as it would be at that `point`."""
        state = self.state_dict()
        state["weight"], *thresholds = torch.tensor(point).float().split(len(self.weight))
        if thresholds:
            state["feedback.threshold"] = thresholds[0]
        if self.baseline:
            state["baseline._extra_state"] = torch.tensor(False)
        return state

    @property
    def defers(self) -> bool:
        """Whether it takes its baseline's actions, since it learned nothing better."""
        return bool(self.baseline and self.baseline.defers)

    # From signals to the network's inputs.

    def blank_memory(self, count: int) -> Memory:
        """That of `count` episodes as they start."""
        memory = self.inputs.blank_memory(count)
        if self.feedback:
            memory |= {"spent": torch.zeros(count, len(self.weight)), "elapsed": torch.zeros(count, 1)}
        return memory

    def perceive(self, signals: Signals, memory: Memory) -> State:
        state = {"observation": self.inputs.perceive(signals.observations, memory)}
        if signals.masks is not None:
            state["mask"] = signals.masks
        if self.feedback and signals.costs is not None:
            state |= {"spent": memory["spent"] + signals.costs, "elapsed": memory["elapsed"].clone()}
        if signals.suggestions is not None:
            state["suggestion"] = signals.suggestions
        return state

    def remember(self, state: State, discrete: Tensor, continuous: Tensor) -> Memory:
        """The memory that follows taking these actions in `state`."""
        memory = self.inputs.remember(state["observation"], discrete, continuous)
        if self.feedback:
            memory |= {"spent": state["spent"], "elapsed": state["elapsed"] + 1}
        return memory

    def encode(self, state: State, points: Tensor) -> Tensor:
        """The network's inputs, at a point of the frontier for each row."""
        count = len(self.weight)
        more = [risk_weight.as_input(points[:, :count])] if self.weighted else []
        if self.feedback:
            more.append(self.feedback((points[:, count:] - state["spent"]).relu(), state["elapsed"]))
        if self.baseline:
            more.append(self.baseline(state["suggestion"]))
        return self.inputs(state["observation"], *more)

    # The action rule.

    def risks(self, outputs: Outputs) -> list[Tensor]:
        """[batch, actions] for each constraint, if the loss predicts any."""
        return self.loss.risks(self._values(outputs), self.estimator)

    def scores(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None, risks: Any = None) -> Tensor:
        """What the action rule minimises [batch, actions]. Give it the `risks`, if they are at hand."""
        scores = self.loss.score(self._values(outputs), risks or self.risks(outputs), weights)
        scores = scores + self.barred.to(scores.device)
        return scores if masks is None else scores.masked_fill(~masks, torch.inf)

    def _values(self, outputs: Outputs) -> Values:
        return Values(outputs.means, outputs.quantiles, self.bounds[:, 0], self.of_excess)

    def choose(self, outputs: Outputs, weights: Tensor, masks: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best discrete action [batch] that `masks` allow, and its risks [batch, constraints] or NaN."""
        risks = self.risks(outputs)
        scores = self.scores(outputs, weights, masks, risks)
        discrete = scores.argmin(-1)
        stacked = torch.stack(risks or [torch.full_like(scores, torch.nan)], -1)
        return discrete, stacked.gather(1, discrete[:, None, None].expand(-1, 1, stacked.shape[2]))[:, 0]

    @torch.no_grad()
    def greedy(self, state: State, points: Tensor) -> tuple[Tensor, Tensor]:
        """The best discrete [batch] and continuous action [batch, dimensions]."""
        inputs = self.encode(state, points)
        continuous = self.network.propose(inputs)
        if len(self.barred) == 1:
            return torch.zeros(continuous.shape[0], dtype=torch.int64), continuous
        outputs = self.network.evaluate(inputs, continuous, 1)[0]
        return self.scores(outputs, points[:, : len(self.weight)], state.get("mask")).argmin(-1), continuous

    @torch.no_grad()
    def forward(self, signals: Signals, memory: Memory | None = None) -> Decision:
        """Decide at the agent's own point, and by default as an episode starts."""
        count = signals.observations.shape[0]
        state = self.perceive(signals, self.blank_memory(count) if memory is None else memory)
        inputs = self.encode(state, self.point.expand(count, -1))
        continuous = self.network.propose(inputs)
        outputs = self.network.evaluate(inputs, continuous, 1)[0]
        discrete, risks = self.choose(outputs, self.weight.expand(count, -1), signals.masks)
        risks = risks * (torch.nan if self.defers else self.units[VIOLATION:].float())
        return Decision(discrete, continuous, risks, self.remember(state, discrete, continuous))

    def to_data(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "spaces": self.spaces.to_data(),
            **self.senses._asdict(),
            "network": self.options.model_dump(mode="json"),
            "loss": self.loss.model_dump(mode="json"),
            "estimator": self.estimator.model_dump(mode="json"),
            "baseline": self.baseline and self.baseline.record,
            "centre": self.centre,
            "ranges": self.ranges.state_dict(),
            "state": {name: tensor.clone() for name, tensor in self.state_dict().items()},
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        """Imports the module of any part that is named as `module:name`."""
        kinds: dict[str, Any] = {"network": networks, "loss": losses, "estimator": estimators}
        parts = {kind: registry.make(data[kind]["name"], **data[kind]) for kind, registry in kinds.items()}
        with torch.random.fork_rng(devices=[]):
            agent = cls(Spaces.from_data(data["spaces"]), Senses.of(data), **parts, baseline=data.get("baseline"))
        agent.load_state_dict(data["state"])
        agent.centre = data.get("centre", 0.0)
        agent.ranges.load_state_dict(data.get("ranges"))
        return agent


@contextlib.contextmanager
def _blamed(part: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{part}: {cause}") from error
