"""The Bellman targets of a round's sample: cost plus discounted cost-to-go."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rsq.losses.base import TASK, VIOLATION
from rsq.policy.agent import Agent


class Batch(NamedTuple):
    """Transitions with their targets."""

    inputs: Tensor
    weight: Tensor
    action: Tensor
    continuous: Tensor
    violation_cost: Tensor
    target: Tensor
    mask: Tensor | None = None

    def split(self, size: int) -> Iterator["Batch"]:
        return (Batch(*each) for each in zip(*(own.split(size) for own in self if own is not None), strict=True))


@torch.no_grad()
def with_targets(columns: dict[str, Tensor], agent: Agent, selector: Any, target: Any, critics: int | None) -> Batch:
    """For the `columns` of a sample. The `selector` network picks the next action, and `target` evaluates it.

    Of its first so many `critics`, the one with the worst score gives every head's target, as in clipped double Q.
    """
    inputs = columns["next_inputs"]
    weights = columns["weight"]
    with acting(selector):
        continuous = (selector.propose(inputs) + columns["smoothing"]).clamp_(-1, 1)
        evaluated = target.evaluate(inputs, continuous, critics)
        discrete = inputs.new_zeros(len(inputs), dtype=torch.int64)
        if selector.shape[1] > 1:
            selecting = evaluated if selector is target else selector.evaluate(inputs, continuous, 1)
            discrete = agent.scores(selecting[0], weights, columns.get("next_mask")).argmin(-1)
    following, *others = (each.of(discrete) for each in evaluated)
    if others:
        rows = torch.arange(len(inputs), device=inputs.device)
        worst = torch.stack([agent.scores(each, weights)[rows, discrete] for each in evaluated]).argmax(0)
        following = torch.stack([following, *others])[worst, rows]
    heads = following.shape[1]
    centre = following.new_zeros(heads, 1)  # a loss sees whole values, and the network centred ones
    centre[TASK] = agent.centre / float(agent.units[TASK])
    targets = (
        agent.loss.target(columns["costs"][:, :heads], columns["discount"][:, :heads], following + centre) - centre
    )
    least, greatest = bounds_of(agent, inputs.device)
    return Batch(
        columns["inputs"],
        weights,
        columns["action"],
        columns["continuous"],
        violation_cost=columns["costs"][:, VIOLATION:].sum(-1),
        target=targets.clamp_min(least).clamp_max_(greatest),
        mask=columns.get("mask"),
    )


def bounds_of(agent: Agent, device: torch.device) -> tuple[Tensor, ...]:
    """The least and the greatest possible value [heads, 1], in the network's units."""
    bounds = agent.bounds.clone()
    bounds[TASK] -= agent.centre
    bounds = (bounds / agent.units[:, None])[: agent.network.shape[0]]
    return bounds.float().to(device).split(1, -1)


@contextlib.contextmanager
def acting(network: Any) -> Iterator[Any]:
    """Within it, `network` has no dropout and leaves its running statistics alone."""
    was = network.training
    yield network.eval() if was else network
    if was:
        network.train()
