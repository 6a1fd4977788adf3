"""Action-value iteration, as a LightningModule."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rsq.errors import Diverged
from rsq.losses.base import TASK, VIOLATION, Prediction
from rsq.policy.agent import Agent
from rsq.policy.network import Outputs
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.schedule import Schedule

TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache
ASTRAY = 10  # a prediction has diverged if it is out of bounds by so many times their width, plus a unit


class Learner(LightningModule):
    """Trains `online`, a copy of the agent's network, and hands the agent its weights after each round.

    Lightning's hooks around each gradient step, which also count its `global_step`, run only if `hooked`.
    """

    agent: Agent

    def __init__(self, agent: Agent, schedule: Schedule, options: Train, device: torch.device, hooked: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.schedule, self.options, self.hooked, self.updates = schedule, options, hooked, 0
        vars(self)["agent"] = agent  # not as a submodule, which Lightning would move off the CPU
        self.online = copy.deepcopy(agent.network).to(device).train()
        self.target = copy.deepcopy(self.online).requires_grad_(False).eval()
        self.adam = torch.optim.Adam(self.online.parameters(), fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def training_step(self, sample: TensorDict, _: int) -> None:
        """A round: one gradient step for each batch of `sample`."""
        optimiser: Any = self.optimizers(use_pl_optimizer=self.hooked)
        backward = self.manual_backward if self.hooked else Tensor.backward
        self.adam.param_groups[0]["lr"] = self.schedule.learning_rate()
        weight, parameters, losses = float(self.agent.weight), list(self.online.parameters()), []
        for inputs, action, violation_cost, target in self._batches(sample):
            outputs = self.online(inputs)
            prediction = _OnDemand(outputs, outputs.of(action), target, violation_cost, weight)
            terms = self.agent.loss.needed_terms(prediction, self.agent.estimator)
            for parameter in parameters:  # as `zero_grad`, in a tenth of its time
                parameter.grad = None
            backward(terms["total"])
            optimiser.step()
            self.updates += 1
            if self.updates % self.options.target_every == 0:
                self._update_target()
            losses.append({name: term.item() for name, term in terms.items()})
        self._check(prediction.taken.detach(), sum(each["total"] for each in losses))
        self.latest = (inputs, action, violation_cost, target), sample["weight"][-len(inputs) :], losses
        self.epsilon = self.schedule.epsilon()

    def on_train_batch_end(self, *_: Any) -> None:
        self.agent.network.load_state_dict(self.online.state_dict())

    def _batches(self, sample: TensorDict) -> Iterator[tuple[Tensor, ...]]:
        """With their Bellman targets: cost plus discounted cost-to-go. Every head follows the same next action."""
        size, every = self.options.batch, self.options.target_every
        columns = [sample[name] for name in ("inputs", "action", "costs", "discount", "next_inputs", "weight")]
        least, greatest = self._bounds()
        while len(columns[0]):
            # Batches that fall before the same target update get their targets at once.
            rows = size * min(every - self.updates % every, max(1, TARGET_ROWS // size))
            inputs, action, costs, discount, next_inputs, weights = (column[:rows] for column in columns)
            columns = [column[rows:] for column in columns]
            with torch.no_grad():
                outputs = self.target(next_inputs)
                judged = self._judge(next_inputs) if self.options.double else outputs
                quantiles = outputs.of(self.agent.choose(judged, weights)[0])
            target = costs[:, : quantiles.shape[1], None] + discount[:, None, None] * quantiles
            chunk = inputs, action, costs[:, VIOLATION], target.clamp_(least, greatest)
            yield from zip(*(column.split(size) for column in chunk), strict=True)

    def _judge(self, inputs: Tensor) -> Outputs:
        """The online network as it acts: with no dropout, and leaving its running statistics alone."""
        outputs = self.online.eval()(inputs)
        self.online.train()
        return outputs

    def _bounds(self) -> tuple[Tensor, ...]:
        """The least and the greatest possible value [heads, 1], in the network's units."""
        bounds = (self.agent.bounds / self.agent.units[:, None])[: self.online.shape[0]]
        return bounds.float().to(self.device).split(1, -1)

    def _check(self, predicted: Tensor, loss: float) -> None:
        least, greatest = self._bounds()
        outside = (predicted - predicted.clamp(least, greatest)).abs().mean((0, 2))
        if not math.isfinite(loss) or (outside > ASTRAY * (greatest - least + 1)[:, 0]).any():
            cause = (
                "its values are far beyond what the costs allow" if math.isfinite(loss) else "the loss is not finite"
            )
            raise Diverged(
                f"Training diverged after {self.updates:,} updates: {cause}. "
                "Lower train.learning_rate or train.gamma, or set train.scale_costs=true."
            )

    def _update_target(self) -> None:
        """TorchRL's updater needs functional parameters, which add 170 µs to a pass: 12% of a paper recipe's fit."""
        for held, learned in zip(self.target.state_dict().values(), self.online.state_dict().values(), strict=True):
            held.lerp_(learned, self.options.target_mix) if held.is_floating_point() else held.copy_(learned)

    @torch.no_grad()
    def log_round(self) -> None:
        """Log the latest round. Lightning takes 0.7 ms for each metric, so not every round can be."""
        (inputs, taken, violation_cost, target), weights, losses = self.latest
        with torch.enable_grad():  # a loss may take gradients of its own
            outputs: Any = self._judge(inputs)
            prediction = _OnDemand(outputs, outputs.of(taken), target, violation_cost, float(self.agent.weight))
            terms: dict[str, Any] = self.agent.loss.terms(prediction, self.agent.estimator)
        action, risks = self.agent.choose(outputs, weights)
        terms |= {name: sum(each[name] for each in losses) / len(losses) for name in losses[0]}
        metrics = {"updates": self.updates, "epsilon": self.epsilon, "learning_rate": self.adam.param_groups[0]["lr"]}
        metrics |= {f"loss/{name}": value for name, value in terms.items()}
        metrics["cost_to_go"] = float(outputs.of(action)[:, TASK].mean()) * float(self.agent.units[TASK])
        metrics["risk"] = float(risks.gather(-1, action[:, None]).mean()) * float(self.agent.units[VIOLATION])
        metrics["weight"] = float(self.agent.weight)
        log(self, {name: value for name, value in metrics.items() if not math.isnan(value)})

    def get_extra_state(self) -> int:
        return self.updates

    def set_extra_state(self, updates: int) -> None:
        self.updates = updates


class _OnDemand(Prediction):
    """Its first field holds the network's `Outputs`, so that a loss pays only for the quantiles that it reads."""

    _make: Any = Prediction._make

    def __iter__(self) -> Iterator[Any]:
        return iter((self.quantiles, *self[1:]))

    @property
    def quantiles(self: Any) -> Tensor:
        return self[0].every()

    def by_action(self: Any, rows: int) -> tuple[Tensor, Tensor]:
        few = self[0]._replace(hidden=self[0].hidden[:rows])
        return few.means(TASK), few.quantiles(VIOLATION).detach()
