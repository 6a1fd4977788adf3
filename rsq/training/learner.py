"""Action-value iteration, as a LightningModule."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningModule
from tensordict import TensorDict
from torch import Tensor

from rsq.errors import RsqError
from rsq.losses import Prediction
from rsq.losses.base import TASK, VIOLATION
from rsq.training.experience import Experience

TARGET_ROWS = 2048  # transitions whose targets are computed in one pass; more would fall out of the cache


class Learner(LightningModule):
    """One `training_step` is a round: gradient steps on a sample, while the agent collects the next transitions."""

    def __init__(self, experience: Experience, device: torch.device) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.experience, self.schedule, self.options = experience, experience.schedule, experience.train
        self.online = copy.deepcopy(experience.agent.network).to(device)
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        self.adam = torch.optim.Adam(self.online.parameters(), fused=True)
        self.updates = 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam

    def training_step(self, sample: TensorDict, _: int) -> dict[str, float]:
        agent, progress = self.experience.agent, self.experience.progress
        self.adam.param_groups[0]["lr"] = rate = self.schedule.learning_rate(progress)
        with self.experience.collecting():
            losses = []
            for batch in self.batches(sample):
                prediction, terms = self.update(*batch)
                losses.append(terms)
            metrics = self._metrics(prediction, losses)
        agent.network.load_state_dict(self.online.state_dict())
        return {"epsilon": self.schedule.epsilon(progress), "learning_rate": rate, **metrics}

    def update(
        self, inputs: Tensor, action: Tensor, costs: Tensor, target: Tensor
    ) -> tuple[Prediction, dict[str, Tensor]]:
        """One gradient step."""
        agent = self.experience.agent
        quantiles = self.online(inputs)
        prediction = Prediction(quantiles, _of(quantiles, action), target, costs[:, VIOLATION], float(agent.weight))
        terms = agent.loss.terms(prediction, agent.estimator)
        self.adam.zero_grad()
        terms["total"].backward()
        self.adam.step()
        self.updates += 1
        if self.updates % self.options.target_every == 0:
            with torch.no_grad():
                for held, learned in zip(self.target.parameters(), self.online.parameters(), strict=True):
                    held.lerp_(learned, self.options.target_mix)
        return prediction, terms

    @torch.no_grad()
    def bellman_target(self, costs: Tensor, discount: Tensor, next_inputs: Tensor) -> Tensor:
        """Cost plus discounted cost-to-go [batch, heads, quantiles]. Every head follows the same next action."""
        quantiles = self.target(next_inputs)
        next_action, _ = self.experience.agent.choose(quantiles)
        return costs[:, : quantiles.shape[1], None] + discount[:, None, None] * _of(quantiles, next_action)

    def batches(self, sample: TensorDict) -> Iterator[tuple[Tensor, ...]]:
        """The arguments of each `update`. Batches that fall before the same target update get their targets at once."""
        size, every, start = self.options.batch, self.options.target_every, 0
        while start < len(sample):
            rows = slice(start, start + size * min(every - self.updates % every, max(1, TARGET_ROWS // size)))
            inputs, action, costs, discount, next_inputs = (
                sample[name][rows] for name in ("inputs", "action", "costs", "discount", "next_inputs")
            )
            target = self.bellman_target(costs, discount, next_inputs)
            yield from zip(*(column.split(size) for column in (inputs, action, costs, target)), strict=True)
            start = rows.stop

    @torch.no_grad()
    def _metrics(self, last: Prediction, losses: list[dict[str, Tensor]]) -> dict[str, float]:
        agent = self.experience.agent
        metrics = {f"loss/{name}": torch.stack([each[name] for each in losses]).mean() for name in losses[0]}
        if not metrics["loss/total"].isfinite():
            raise RsqError(
                f"Training diverged after {self.updates:,} updates: the loss is not finite. "
                "Lower train.learning_rate or train.gamma, or set train.scale_costs=true."
            )
        action, risks = agent.choose(last.quantiles)
        metrics["cost_to_go"] = _of(last.quantiles, action)[:, TASK].mean() * float(agent.units[TASK])
        metrics["risk"] = risks.gather(-1, action[:, None]).mean() * float(agent.units[VIOLATION])
        return {name: float(value) for name, value in metrics.items() if not value.isnan()}

    def save(self) -> dict[str, Any]:
        return {"networks": dict(self.state_dict()), "adam": self.adam.state_dict(), "updates": self.updates}

    def restore(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state["networks"])
        self.adam.load_state_dict(state["adam"])
        self.updates = state["updates"]


def _of(quantiles: Tensor, action: Tensor) -> Tensor:
    """The quantiles [batch, heads, quantiles] of one action in each row."""
    batch, heads, actions, count = quantiles.shape
    rows = torch.arange(batch * heads, device=action.device).view(batch, heads) * actions + action[:, None]
    return quantiles.reshape(-1, count).index_select(0, rows.flatten()).view(batch, heads, count)
