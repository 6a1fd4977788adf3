"""The Bellman targets of a round's sample: cost plus discounted cost-to-go."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsq.losses.base import VIOLATION
from rsq.policy.agent import Agent


class Rows(NamedTuple):
    """Transitions with their targets."""

    inputs: Tensor
    weight: Tensor
    action: Tensor
    axes: Tensor
    violation_cost: Tensor
    target: Tensor
    mask: Tensor | None = None

    def batches(self, size: int) -> Iterator["Rows"]:
        return (Rows(*each) for each in zip(*(own.split(size) for own in self if own is not None), strict=True))


@torch.no_grad()
def with_targets(own: dict[str, Tensor], agent: Agent, picker: Any, target: Any, most: int | None) -> Rows:
    """For the columns of a sample.

    Every head follows the action of `picker`, as the least hopeful of the first `most` critics sees it.
    """
    inputs, weights = own["next_inputs"], own["weight"]
    with acting(picker):
        axes = (picker.propose(inputs) + own["jitter"]).clamp_(-1, 1)
        critics, choices = target.judge(inputs, axes, most), inputs.new_zeros(len(inputs), dtype=torch.int64)
        if picker.shape[1] > 1:
            picking = critics if picker is target else picker.judge(inputs, axes, 1)
            choices = agent.scores(picking[0], weights, own.get("next_mask")).argmin(-1)
    quantiles, *others = (each.of(choices) for each in critics)
    if others:
        rows = torch.arange(len(inputs), device=inputs.device)
        worst = torch.stack([agent.scores(each, weights)[rows, choices] for each in critics]).argmax(0)
        quantiles = torch.stack([quantiles, *others])[worst, rows]
    sums = own["costs"][:, : quantiles.shape[1], None].addcmul(own["discount"][:, None, None], quantiles)
    least, greatest = bounds_of(agent, inputs.device)
    found = {
        "target": sums.clamp_min_(least).clamp_max_(greatest),
        "violation_cost": own["costs"][:, VIOLATION:].sum(-1),
    }
    return Rows._make(map((own | found).get, Rows._fields))


def bounds_of(agent: Agent, device: torch.device) -> tuple[Tensor, ...]:
    """The least and the greatest possible value [heads, 1], in the network's units."""
    bounds = (agent.bounds / agent.units[:, None])[: agent.network.shape[0]]
    return bounds.float().to(device).split(1, -1)


@contextlib.contextmanager
def acting(network: Any) -> Iterator[Any]:
    """Within it, `network` has no dropout and leaves its running statistics alone."""
    was = network.training
    yield network.eval() if was else network
    if was:
        network.train()
