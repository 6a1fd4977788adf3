"""Action-value iteration, as a LightningModule. The next action is the best of a list, or an actor's."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rsq.errors import Diverged
from rsq.losses.base import TASK, VIOLATION, Prediction
from rsq.policy.actor import ActorCritic
from rsq.policy.agent import Agent
from rsq.policy.network import Outputs
from rsq.recipe.model import Train
from rsq.training.callbacks.metrics import log
from rsq.training.prediction import OnDemand
from rsq.training.schedule import Schedule
from rsq.training.soap import Soap
from rsq.training.targets import Batch, acting, bounds_of, with_targets

OPTIMISERS: dict[str, Any] = {
    "adam": functools.partial(torch.optim.Adam, fused=True),
    "soap": Soap,
    "lean_soap": functools.partial(Soap, lean=True),
}
TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache
ASTRAY = 10  # a prediction has diverged if it is out of bounds by so many times their width, plus a unit
POLICY_DELAY = 2  # gradient steps of the critics for each of the actor, as in TD3
SATURATED, SATURATION = 2.5, 0.01  # where an actor's tanh has no gradient left, and the weight that holds it back there


class Learner(LightningModule):
    """Trains `online`, a copy of the agent's network, and hands the agent its weights after each round."""

    agent: Agent

    def __init__(self, agent: Agent, schedule: Schedule, options: Train, device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        vars(self)["agent"] = agent  # not as a submodule, which Lightning would move to the device and save
        self.schedule = schedule
        self.options = options
        self.updates = 0
        self.online = copy.deepcopy(agent.network).to(device).train()
        self.target = copy.deepcopy(self.online).requires_grad_(False).eval()
        self.optimiser = OPTIMISERS[options.optimiser](self.online.parameters())

    def training_step(self, sample: TensorDict, _: int) -> None:
        """A round: one gradient step for each batch of `sample`."""
        optimiser: Any = self.optimizers()
        history = []
        for batch in self._batches(sample):
            optimiser.zero_grad()

            # Each critic regresses on the Bellman target.
            critics = self.online.evaluate(batch.inputs, batch.continuous)
            terms = [self.agent.loss.needed_terms(self._predict(each, batch), self.agent.estimator) for each in critics]
            self.manual_backward(functools.reduce(torch.add, (each["total"] for each in terms)))
            history.append({name: term.item() for name, term in terms[0].items()})

            # The actor descends the score that the first critic gives its actions.
            if (
                isinstance(self.online, ActorCritic)
                and self.updates % POLICY_DELAY == 0
                and not self.schedule.follows()
            ):
                self.manual_backward(self._actor_loss(self.online, batch), inputs=list(self.online.actor.parameters()))

            optimiser.step()
            self.updates += 1
            if self.updates % self.options.target_every == 0:
                self._update_target()

        self.latest = batch
        self.losses = {name: sum(each[name] for each in history) / len(history) for name in history[0]}
        self._check()

    def _batches(self, sample: TensorDict) -> Iterator[Batch]:
        """With their targets. Those that fall before the same target update get theirs in one pass."""
        size = self.options.batch
        every = self.options.target_every
        selector = self.online if self.options.double else self.target
        columns: dict[str, Any] = dict(sample.items())
        while len(columns["action"]):
            count = size * min(every - self.updates % every, max(1, TARGET_ROWS // size))
            own = {name: column[:count] for name, column in columns.items()}
            columns = {name: column[count:] for name, column in columns.items()}
            yield from with_targets(own, self.agent, selector, self.target, self.schedule.critics()).split(size)

    def _predict(self, outputs: Any, batch: Batch) -> Prediction:
        taken = outputs.of(batch.action)
        return OnDemand(outputs, taken, batch.target, batch.violation_cost, self.risk_weight, self.agent.of_excess)

    def _actor_loss(self, network: ActorCritic, batch: Batch) -> Tensor:
        """The score of the actor's action, scaled so that every risk weight has a like gradient."""
        unsquashed = network.unsquashed(batch.inputs)
        action = unsquashed.tanh()
        with acting(network.critics[0]):
            (outputs,) = network.evaluate(batch.inputs, action, 1)
        scores = self.agent.scores(outputs, batch.weight, batch.mask).amin(-1)
        if network.suggested:  # behaviour cloning, as in TD3+BC
            scores = scores + self.cloning * (action - network.suggestion(batch.inputs)).square().sum(-1)
        if self.agent.weighs_risk:
            scores = scores / (1 + batch.weight.sum(-1))
        return scores.mean() + SATURATION * (unsquashed.abs() - SATURATED).relu().square().mean()

    def _update_target(self) -> None:
        """TorchRL's updater needs functional parameters, which add 170 µs to a pass: 12% of a paper recipe's fit."""
        for held, learned in zip(self.target.state_dict().values(), self.online.state_dict().values(), strict=True):
            if held.is_floating_point():
                held.lerp_(learned, self.options.target_mix)
            else:
                held.copy_(learned)

    # Around a round.

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._follow_the_schedule()
        return self.optimiser

    def on_train_batch_start(self, sample: TensorDict, *_: Any) -> None:
        self.risk_weight = float(self.agent.weight.mean())
        self.epsilon = self.schedule.epsilon()
        self.cloning = self.schedule.cloning()
        if self.options.weight_decay:
            self._decay_weights(len(sample) // self.options.batch)

    def on_train_batch_end(self, *_: Any) -> None:
        self._hand_over()
        if self.learning_rate == self.scheduled_rate:  # or else a callback has taken it over
            self._follow_the_schedule()

    def on_train_end(self) -> None:
        self._hand_over()  # a callback may have put averaged weights in place

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint of Lightning's also gets what a run's policy.pt holds."""
        checkpoint["policy"] = self.agent.to_data()

    @property
    def learning_rate(self) -> float:
        return self.optimiser.param_groups[0]["lr"]

    def _follow_the_schedule(self) -> None:
        self.scheduled_rate = self.optimiser.param_groups[0]["lr"] = self.schedule.learning_rate()

    def _hand_over(self) -> None:
        self.agent.network.load_state_dict(self.online.state_dict())

    def _decay_weights(self, steps: int) -> None:
        """The weight decay of so many `steps` at once, which serves every optimiser."""
        kept = math.exp(-steps * self.options.weight_decay * self.learning_rate)
        for parameter in self.online.parameters():
            if parameter.ndim > 1:
                parameter.detach().mul_(kept)

    @torch.no_grad()
    def _check(self) -> None:
        least, greatest = bounds_of(self.agent, self.device)
        predicted = self._first_critic(self.latest.continuous).of(self.latest.action)
        outside = (predicted - predicted.clamp(least, greatest)).abs().mean((0, 2))
        if not math.isfinite(sum(self.losses.values())):
            cause = "the loss is not finite"
        elif (outside > ASTRAY * (greatest - least + 1)[:, 0]).any():
            cause = "its values are far beyond what the costs allow"
        else:
            return
        raise Diverged(
            f"Training diverged after {self.updates:,} updates: {cause}. "
            "Lower train.learning_rate or train.gamma, or set train.scale_costs=true."
        )

    @torch.no_grad()
    def log_round(self) -> None:
        """Log the latest round. Lightning takes 0.7 ms for each metric, so not every round can be."""
        batch, agent = self.latest, self.agent
        with torch.enable_grad():  # a loss may take gradients of its own
            terms = agent.loss.terms(self._predict(self._first_critic(batch.continuous), batch), agent.estimator)
        with acting(self.online):
            outputs = self._first_critic(self.online.propose(batch.inputs))
        action, risks = agent.choose(outputs, batch.weight, batch.mask)
        metrics: dict[str, Any] = {
            "updates": self.updates,
            "epsilon": self.epsilon,
            "learning_rate": self.learning_rate,
        }
        metrics |= {f"loss/{name}": value for name, value in {**terms, **self.losses}.items()}
        metrics["cost_to_go"] = float(outputs.of(action)[:, TASK].mean()) * float(agent.units[TASK]) + agent.centre
        risks = risks.mean(0).cpu() * agent.units[VIOLATION:]
        for index, suffix in enumerate([f".{key}" for key in agent.constraints] or [""]):
            metrics |= {f"risk{suffix}": float(risks[index]), f"weight{suffix}": float(agent.weight[index])}
        log(self, {name: value for name, value in metrics.items() if not math.isnan(value)})

    def _first_critic(self, continuous: Tensor) -> Outputs:
        """What it predicts for the latest batch, with these continuous actions."""
        with acting(self.online):
            return self.online.evaluate(self.latest.inputs, continuous, 1)[0]

    def get_extra_state(self) -> int:
        return self.updates

    def set_extra_state(self, updates: int) -> None:
        self.updates = updates
