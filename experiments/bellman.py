"""The paper's risk-sensitive Bellman operator on small tabular MDPs, computed exactly.

Every probability is a multiple of 1/n, so a distribution is n equally likely atoms and nothing is sampled or projected.
A table of distributions, one for each state and action, is a tensor [states, actions, atoms].
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rsq import risk

OUTCOMES, CHOICES = 10, 2  # so the operator gives 20 atoms, and the worst 5% and 10% are whole atoms
BOUND = 10.0  # of Ψ
EMPIRICAL = risk.make("empirical")


class Mdp(NamedTuple):
    stage_cost: Tensor
    """[states, actions]"""
    successors: Tensor
    """[states, actions, outcomes]: equally likely next states."""
    policy: Tensor
    """[states, choices]: the fixed policy's equally likely actions."""
    gamma: float


Operator = Callable[[Mdp, Tensor], Tensor]


def risk_sensitive(beta: float, lipschitz: float, greedy: bool = False) -> Operator:
    """The paper's T Z(x, u) = g(x, u) − γ CVaR_β[Ψ(Z(x', u'))], with Ψ(z) = `lipschitz` · clip(z, 0, BOUND).

    `beta` = 0 gives the mean. The next action u' follows the fixed policy, or is `greedy` as in the paper's algorithm.
    """

    def operator(mdp: Mdp, table: Tensor) -> Tensor:
        costs = lipschitz * table.clamp(0, BOUND)
        risks = EMPIRICAL.cvar(costs, beta) if beta else costs.mean(-1)
        return mdp.stage_cost[..., None] - mdp.gamma * _next(mdp, table, risks[..., None], greedy)

    return operator


def distributional(greedy: bool = False) -> Operator:
    """T Z(x, u) = g(x, u) + γ Z(x', u'), the target of quantile regression. It multiplies the number of atoms."""
    return lambda mdp, table: mdp.stage_cost[..., None] + mdp.gamma * _next(mdp, table, table, greedy)


def _next(mdp: Mdp, table: Tensor, values: Tensor, greedy: bool) -> Tensor:
    """The atoms of `values` at (x', u'), for each (x, u). The greedy u' has the least mean in `table`."""
    policy = table.mean(-1).argmin(-1, keepdim=True).expand_as(mdp.policy) if greedy else mdp.policy
    return values[mdp.successors[..., None], policy[mdp.successors]].flatten(2)


def distance(first: Tensor, second: Tensor, order: float = 1) -> float:
    """The largest Wasserstein distance over states and actions. `order` is 1 or infinity."""
    gaps = (first.sort().values - second.sort().values).abs()
    return float(gaps.mean(-1).max() if order == 1 else gaps.max())


def stretch(operator: Operator, mdp: Mdp, first: Tensor, second: Tensor, order: float = 1) -> float:
    """The factor by which `operator` changes the distance of two tables. A γ-contraction never exceeds γ."""
    return distance(operator(mdp, first), operator(mdp, second), order) / distance(first, second, order)


def iterate(operator: Operator, mdp: Mdp, table: Tensor, steps: int, k: float | None = None) -> Iterator[Tensor]:
    """`table` after each step. A step moves every quantile min(1, `k`/(t + 1)) of the way; without `k`, all of it."""
    for t in range(steps):
        share = 1.0 if k is None else min(1.0, k / (t + 1))
        table = table.sort().values.lerp(operator(mdp, table).sort().values, share)
        yield table


def random_cases(count: int, gamma: float, seed: int = 0) -> Iterator[tuple[Mdp, Tensor, Tensor]]:
    """MDPs of 2 to 6 states and 2 or 3 actions, each with two tables that differ in few or many atoms."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    def integers(limit: int, *shape: int) -> Tensor:
        return torch.randint(limit, shape, generator=generator)

    for _ in range(count):
        states, actions = 2 + int(integers(5)), 2 + int(integers(2))
        successors, policy = integers(states, states, actions, OUTCOMES), integers(actions, states, CHOICES)
        # Smaller stage costs would leave values below zero, where Ψ is flat and any start is forgotten at once.
        mdp = Mdp(4 + uniform(states, actions), successors, policy, gamma)
        shape = (states, actions, OUTCOMES * CHOICES)
        first = 2 + 4 * uniform(states, actions, 1) * (uniform(*shape) - 0.5)
        draws = uniform(*shape)
        moved = draws <= max(uniform() ** 2, draws.min())
        yield mdp, first, first + moved * 10 ** (2.5 * uniform() - 2) * (2 * uniform(*shape) - 1)
