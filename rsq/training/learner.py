"""Action-value iteration, as a LightningModule."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rsq.errors import RsqError
from rsq.losses.base import TASK, VIOLATION
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.adam import Adam
from rsq.training.gradients import Batches, gradients
from rsq.training.schedule import Schedule

TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache


class Learner(LightningModule):
    """One `training_step` is a round: gradient steps on a sample, while the agent collects the next transitions."""

    agent: Agent

    def __init__(self, agent: Agent, schedule: Schedule, options: Train, device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.schedule, self.options, self.updates = schedule, options, 0
        vars(self)["agent"] = agent  # not as a submodule, which Lightning would move off the CPU
        self.online = copy.deepcopy(agent.network).to(device).train()
        self.target = copy.deepcopy(self.online).requires_grad_(False).eval()
        self.adam = Adam(self.online.parameters(), fused=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def training_step(self, sample: TensorDict, _: int) -> None:
        self.adam.param_groups[0]["lr"] = rate = self.schedule.learning_rate()
        metrics = self._metrics(self.learn(sample), sample["inputs"][-self.options.batch :])
        row = {"updates": self.updates, "epsilon": self.schedule.epsilon(), "learning_rate": rate, **metrics}
        row["weight"] = float(self.agent.weight)
        self.log_dict({name: torch.tensor(value, dtype=torch.float64) for name, value in row.items()})

    def on_train_batch_end(self, *_: Any) -> None:
        self.agent.network.load_state_dict(self.online.state_dict())

    @torch.no_grad()
    def learn(self, sample: TensorDict) -> list[dict[str, float]]:
        """A gradient step for each batch of `sample`. Returns the terms of each loss."""
        size, every = self.options.batch, self.options.target_every
        losses: list[dict[str, float]] = []
        while (start := size * len(losses)) < len(sample):
            # Batches that fall before the same target update get their targets at once.
            count = min(every - self.updates % every, max(1, TARGET_ROWS // size))
            for terms in gradients(self.agent, self.online, self._batches(sample, start, count)):
                self.adam.descend()
                self.updates += 1
                losses.append(terms)
            if self.updates % every == 0:
                for held, learned in zip(self.target.parameters(), self.online.parameters(), strict=True):
                    held.lerp_(learned, self.options.target_mix)
        return losses

    def _batches(self, sample: TensorDict, start: int, count: int) -> Batches:
        """The target is cost plus discounted cost-to-go. Every head follows the same next action."""
        size, names = self.options.batch, ("inputs", "action", "costs", "discount", "next_inputs")
        inputs, action, costs, discount, next_inputs = (sample[name][start : start + size * count] for name in names)
        outputs = self.target.outputs(next_inputs)
        quantiles = outputs.of(self.agent.choose(outputs)[0])
        target = costs[:, : quantiles.shape[1], None] + discount[:, None, None] * quantiles
        return Batches(*(column.unflatten(0, (-1, size)) for column in (inputs, action, costs[:, VIOLATION], target)))

    @torch.no_grad()
    def _metrics(self, losses: list[dict[str, float]], inputs: Tensor) -> dict[str, float]:
        agent = self.agent
        metrics = {f"loss/{name}": sum(each[name] for each in losses) / len(losses) for name in losses[0]}
        if not math.isfinite(metrics["loss/total"]):
            raise RsqError(
                f"Training diverged after {self.updates:,} updates: the loss is not finite. "
                "Lower train.learning_rate or train.gamma, or set train.scale_costs=true."
            )
        outputs = self.online.outputs(inputs)
        action, risks = agent.choose(outputs)
        metrics["cost_to_go"] = float(outputs.of(action)[:, TASK].mean()) * float(agent.units[TASK])
        metrics["risk"] = float(risks.gather(-1, action[:, None]).mean()) * float(agent.units[VIOLATION])
        return {name: value for name, value in metrics.items() if not math.isnan(value)}

    def get_extra_state(self) -> int:
        return self.updates

    def set_extra_state(self, updates: int) -> None:
        self.updates = updates
