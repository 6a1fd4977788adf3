"""Action-value iteration, as a LightningModule. The next action is the best of a list, or an actor's."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rsq.errors import Diverged
from rsq.losses.base import TASK, VIOLATION, Prediction
from rsq.policy.actor import ActorCritic
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.prediction import OnDemand
from rsq.training.schedule import Schedule

TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache
ASTRAY = 10  # a prediction has diverged if it is out of bounds by so many times their width, plus a unit
ACTOR_EVERY = 2  # gradient steps
SATURATED, SATURATION = 2.5, 0.01  # where an actor's tanh has no slope left, and the weight that holds it back there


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
        parameters, losses = list(self.online.parameters()), []
        for batch in self._batches(sample):
            predictions = [self._predict(each, batch) for each in self.online.judge(batch.inputs, batch.axes)]
            terms, *others = (self.agent.loss.needed_terms(each, self.agent.estimator) for each in predictions)
            for parameter in parameters:  # as `zero_grad`, in a tenth of its time
                parameter.grad = None
            backward(sum((each["total"] for each in others), terms["total"]))
            if isinstance(self.online, ActorCritic) and self.updates % ACTOR_EVERY == 0:
                backward(self._actor_loss(self.online, batch), inputs=list(self.online.actor.parameters()))
            optimiser.step()
            self.updates += 1
            if self.updates % self.options.target_every == 0:
                self._update_target()
            losses.append({name: term.item() for name, term in terms.items()})
        self._check(predictions[0].taken.detach(), sum(each["total"] for each in losses))
        self.latest, self.epsilon = (batch, losses), self.schedule.epsilon()

    def on_train_batch_start(self, *_: Any) -> None:
        self.weight = float(self.agent.weight.mean())

    def on_train_batch_end(self, *_: Any) -> None:
        self.agent.network.load_state_dict(self.online.state_dict())

    def _predict(self, outputs: Any, batch: "_Batch") -> Prediction:
        return OnDemand(outputs, outputs.of(batch.action), batch.target, batch.violation_cost, self.weight)

    def _actor_loss(self, network: ActorCritic, batch: "_Batch") -> Tensor:
        """The score of the best choice with the actor's axes, scaled so that every weight pulls about as hard."""
        drive = network.actor(batch.inputs)
        scores, _ = self.agent.scores(network.judge(batch.inputs, drive.tanh(), 1)[0], batch.weight, batch.mask)
        scaled = scores.amin(-1) / (1 + self.agent.wary * batch.weight.sum(-1))
        return scaled.mean() + SATURATION * (drive.abs() - SATURATED).relu().square().mean()

    def _batches(self, sample: TensorDict) -> Iterator["_Batch"]:
        """With their Bellman targets: cost plus discounted cost-to-go."""
        size, every = self.options.batch, self.options.target_every
        columns: dict[str, Any] = dict(sample.items())
        least, greatest = self._bounds()
        while len(columns["action"]):
            # Batches that fall before the same target update get their targets at once.
            rows = size * min(every - self.updates % every, max(1, TARGET_ROWS // size))
            own = {name: column[:rows] for name, column in columns.items()}
            columns = {name: column[rows:] for name, column in columns.items()}
            quantiles = self._cost_to_go(own["next_inputs"], own["weight"], own["jitter"], own.get("next_mask"))
            target = own["costs"][:, : quantiles.shape[1], None] + own["discount"][:, None, None] * quantiles
            own |= {"target": target.clamp_(least, greatest), "violation_cost": own["costs"][:, VIOLATION:].sum(-1)}
            split = (own[name].split(size) for name in _Batch._fields if name in own)
            yield from (_Batch(*each) for each in zip(*split, strict=True))

    @torch.no_grad()
    def _cost_to_go(self, inputs: Tensor, weights: Tensor, jitter: Tensor, masks: Tensor | None) -> Tensor:
        """Quantiles [batch, heads, n]. Every head follows the same next action, as the least hopeful critic sees it."""
        with _acting(self.online if self.options.double else self.target) as picker:
            axes = (picker.propose(inputs) + jitter).clamp_(-1, 1)
            critics, choices = self.target.judge(inputs, axes), inputs.new_zeros(len(inputs), dtype=torch.int64)
            if picker.shape[1] > 1:
                picking = critics if picker is self.target else picker.judge(inputs, axes, 1)
                choices = self.agent.scores(picking[0], weights, masks)[0].argmin(-1)
        if len(critics) == 1:
            return critics[0].of(choices)
        rows = torch.arange(len(inputs), device=inputs.device)
        worst = torch.stack([self.agent.scores(each, weights)[0][rows, choices] for each in critics]).argmax(0)
        return torch.stack([each.of(choices) for each in critics])[worst, rows]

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
        batch, losses = self.latest
        with _acting(self.online) as network:
            with torch.enable_grad():  # a loss may take gradients of its own
                prediction = self._predict(network.judge(batch.inputs, batch.axes, 1)[0], batch)
                terms: dict[str, Any] = self.agent.loss.terms(prediction, self.agent.estimator)
            (outputs,) = network.judge(batch.inputs, network.propose(batch.inputs), 1)
        action, risks = self.agent.choose(outputs, batch.weight, batch.mask)
        terms |= {name: sum(each[name] for each in losses) / len(losses) for name in losses[0]}
        metrics = {"updates": self.updates, "epsilon": self.epsilon, "learning_rate": self.adam.param_groups[0]["lr"]}
        metrics |= {f"loss/{name}": value for name, value in terms.items()}
        metrics["cost_to_go"] = float(outputs.of(action)[:, TASK].mean()) * float(self.agent.units[TASK])
        risks = risks.mean(0).cpu() * self.agent.units[VIOLATION:]
        for index, suffix in enumerate([f".{key}" for key in self.agent.constraints] or [""]):
            metrics |= {f"risk{suffix}": float(risks[index]), f"weight{suffix}": float(self.agent.weight[index])}
        log(self, {name: value for name, value in metrics.items() if not math.isnan(value)})

    def get_extra_state(self) -> int:
        return self.updates

    def set_extra_state(self, updates: int) -> None:
        self.updates = updates


class _Batch(NamedTuple):
    inputs: Tensor
    weight: Tensor
    action: Tensor
    axes: Tensor
    violation_cost: Tensor
    target: Tensor
    mask: Tensor | None = None


@contextlib.contextmanager
def _acting(network: Any) -> Iterator[Any]:
    """Within it, `network` has no dropout and leaves its running statistics alone."""
    was = network.training
    yield network.eval() if was else network
    if was:
        network.train()
