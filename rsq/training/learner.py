"""Action-value iteration, as a LightningModule. The next action is the best of a list, or an actor's."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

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
from rsq.training.compiled import Compiled, is_compiled, regression_share
from rsq.training.prediction import OnDemand
from rsq.training.schedule import Schedule
from rsq.training.sharing import Each, Part, Work
from rsq.training.soap import Soap
from rsq.training.targets import Rows, acting, bounds_of, with_targets
from rsq.training.torso import compile_torsos

OPTIMISERS: dict[str, Any] = {"adam": functools.partial(torch.optim.Adam, fused=True), "soap": Soap}
TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache
ASTRAY = 10  # a prediction has diverged if it is out of bounds by so many times their width, plus a unit
ACTOR_EVERY = 2  # gradient steps
SATURATED, SATURATION = 2.5, 0.01  # where an actor's tanh has no slope left, and the weight that holds it back there


class Learner(LightningModule):
    """Trains `online`, a copy of the agent's network, and hands the agent its weights after each round.

    Within a round an actor and its critics each see the other as it began, so they can learn on two cores: `judging`
    has the live critics, and `driving` the live actor. `beside` is given work that needs no GIL, and gives what waits
    for it. Lightning's hooks around each gradient step, which also count its `global_step`, run only if `hooked`.
    """

    agent: Agent
    judging: Any
    driving: Any

    def __init__(
        self,
        agent: Agent,
        schedule: Schedule,
        options: Train,
        device: torch.device,
        hooked: bool,
        beside: Callable[[Work], Part],
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.schedule, self.options, self.hooked, self.beside, self.updates = schedule, options, hooked, beside, 0
        self.online = online = copy.deepcopy(agent.network).to(device).train()
        self.target = copy.deepcopy(online).requires_grad_(False).eval()
        views = (
            (online.sharing("critics"), online.sharing("actor")) if isinstance(online, ActorCritic) else (online, None)
        )
        vars(self).update(agent=agent, judging=views[0], driving=views[1])  # not as submodules, to be moved and saved
        self.optimiser = OPTIMISERS[options.optimiser](online.parameters())
        self.is_compiled, self.compiled = is_compiled(agent.options, agent.loss, device), list[Compiled]()
        for each in (self.target, *filter(None, views)) if self.is_compiled else ():
            compile_torsos(each)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimiser

    def on_train_start(self) -> None:
        critics: Any = self.online.critics
        self.compiled = [Compiled(each, self.agent.loss, self.optimiser) for each in critics if self.is_compiled]

    def on_train_batch_start(self, sample: TensorDict, *_: Any) -> None:
        self.weight = float(self.agent.weight.mean())
        if self.options.weight_decay:
            self._shrink(len(sample) // self.options.batch)
        if self.driving:
            self.judging.actor.load_state_dict(self.driving.actor.state_dict())
            self.driving.critics.load_state_dict(self.judging.critics.state_dict())

    def training_step(self, sample: TensorDict, _: int) -> None:
        """A round: one gradient step for each batch of `sample`."""
        self.optimiser.param_groups[0]["lr"] = self.schedule.learning_rate()
        columns: dict[str, Any] = dict(sample.items())
        losses = self._at_once(columns) if self.compiled and not self.hooked else self._step_by_step(columns)
        self.losses = {name: sum(each[name] for each in losses) / len(losses) for name in losses[0]}
        self.epsilon = self.schedule.epsilon()
        self._check()

    def on_before_optimizer_step(self, _: Any) -> None:
        for each in self.compiled:
            each.step()

    def on_train_batch_end(self, *_: Any) -> None:
        self.agent.network.load_state_dict(self.online.state_dict())

    def _shrink(self, steps: int) -> None:
        """The weight decay of so many `steps` at once, which serves every optimiser."""
        kept = math.exp(-steps * self.options.weight_decay * self.schedule.learning_rate())
        for parameter in self.online.parameters():
            if parameter.ndim > 1:
                parameter.detach().mul_(kept)

    def _at_once(self, columns: dict[str, Tensor]) -> list[dict[str, float]]:
        """The same steps as `_step_by_step`, with the critics' in one piece."""
        size, first = self.options.batch, -self.updates % ACTOR_EVERY

        def regress(share: Each) -> list[dict[str, float]]:
            losses = []
            for rows in self._stretches(columns):
                batches = [each.unflatten(0, (-1, size)) for each in _regressed(rows)]
                found, *_ = share([functools.partial(each.learn, batches, self.weight) for each in self.compiled])
                losses += [{"quantile": each} for each in found]
            return losses

        regressed = self.beside(regress)
        for start in range(first * size, len(columns["action"]), ACTOR_EVERY * size) if self.driving else ():
            own = (columns[name][start : start + size] for name in ("inputs", "weight", "mask") if name in columns)
            self.optimiser.zero_grad()
            self._actor_loss(*own).backward()
            self.optimiser.step()
        return regressed()

    def _step_by_step(self, columns: dict[str, Tensor]) -> list[dict[str, float]]:
        optimiser: Any = self.optimizers(use_pl_optimizer=self.hooked)
        backward = self.manual_backward if self.hooked else Tensor.backward
        parameters, losses = list(self.online.parameters()), list[dict[str, float]]()
        for rows in self._stretches(columns):
            for update, batch in enumerate(rows.batches(self.options.batch), self.updates):
                for parameter in parameters:  # as `zero_grad`, in a tenth of its time
                    parameter.grad = None
                if self.compiled:
                    loss, *_ = [each.backward(_regressed(batch), self.weight) for each in self.compiled]
                    backward(torch.tensor(loss, requires_grad=True))  # for the hooks alone
                    losses.append({"quantile": loss})
                else:
                    predictions = [self._predict(each, batch) for each in self.judging.judge(batch.inputs, batch.axes)]
                    terms, *others = (self.agent.loss.needed_terms(each, self.agent.estimator) for each in predictions)
                    backward(sum((each["total"] for each in others), terms["total"]))
                    losses.append({name: term.item() for name, term in terms.items()})
                if self.driving and update % ACTOR_EVERY == 0:
                    backward(self._actor_loss(batch.inputs, batch.weight, batch.mask))
                optimiser.step()
        return losses

    def _stretches(self, columns: dict[str, Tensor]) -> Iterator[Rows]:
        """Batches that fall before the same target update, which get their targets at once. It counts their steps."""
        size, every = self.options.batch, self.options.target_every
        picker = self.judging if self.options.double else self.target
        while len(columns["action"]):
            count = size * min(every - self.updates % every, max(1, TARGET_ROWS // size))
            own = {name: each[:count] for name, each in columns.items()}
            rows = with_targets(own, self.agent, picker, self.target, self.schedule.critics())
            columns = {name: each[count:] for name, each in columns.items()}
            yield rows
            self.updates += len(rows.action) // size
            if self.updates % every == 0:
                self._update_target()
        self.latest = Rows._make(None if each is None else each[-size:] for each in rows)

    def _predict(self, outputs: Any, batch: Rows) -> Prediction:
        return OnDemand(outputs, outputs.of(batch.action), batch.target, batch.violation_cost, self.weight)

    def _actor_loss(self, inputs: Tensor, weights: Tensor, masks: Tensor | None = None) -> Tensor:
        """The score of the best choice with the actor's axes, scaled so that every weight pulls about as hard."""
        drive = self.driving.actor(inputs)
        scores = self.agent.scores(self.driving.judge(inputs, drive.tanh(), 1)[0], weights, masks)
        scaled = scores.amin(-1) / (1 + self.agent.wary * weights.sum(-1))
        return scaled.mean() + SATURATION * (drive.abs() - SATURATED).relu().square().mean()

    @torch.no_grad()
    def _check(self) -> None:
        batch, loss, (least, greatest) = self.latest, sum(self.losses.values()), bounds_of(self.agent, self.device)
        with acting(self.online) as network:
            predicted = network.judge(batch.inputs, batch.axes, 1)[0].of(batch.action)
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
        for held, learned in zip(self.target.state_dict().values(), self.judging.state_dict().values(), strict=True):
            held.lerp_(learned, self.options.target_mix) if held.is_floating_point() else held.copy_(learned)

    @torch.no_grad()
    def log_round(self) -> None:
        """Log the latest round. Lightning takes 0.7 ms for each metric, so not every round can be."""
        batch = self.latest
        with acting(self.online) as network:
            with torch.enable_grad():  # a loss may take gradients of its own
                prediction = self._predict(network.judge(batch.inputs, batch.axes, 1)[0], batch)
                terms: dict[str, Any] = self.agent.loss.terms(prediction, self.agent.estimator)
            (outputs,) = network.judge(batch.inputs, network.propose(batch.inputs), 1)
        action, risks = self.agent.choose(outputs, batch.weight, batch.mask)
        if self.compiled:  # which gave the regression alone
            rest = terms["total"] - (share := regression_share(self.agent.loss, self.weight)) * terms["quantile"]
            terms["total"] = float(rest) + share * self.losses["quantile"]
        terms |= self.losses
        metrics = {
            "updates": self.updates,
            "epsilon": self.epsilon,
            "learning_rate": self.optimiser.param_groups[0]["lr"],
        }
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


def _regressed(rows: Rows) -> list[Tensor]:
    """What a critic is given, and what it should predict."""
    return [torch.cat([rows.inputs, rows.axes], -1) if rows.axes.shape[1] else rows.inputs, rows.action, rows.target]
