"""The paper's theorem on small MDPs: where its operator is a γ-contraction, and where it is not."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import wasserstein_distance

bellman = SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "experiments" / "bellman.py"))
ROUNDING = 1e-9


def largest_stretch(operator, gamma, order=1):
    return max(bellman.stretch(operator, *case, order) for case in bellman.random_cases(100, gamma))


def one_state(gamma, stage_costs):
    """Every action leads back to the one state, where the fixed policy takes action 0."""
    successors = torch.zeros(1, len(stage_costs), bellman.OUTCOMES, dtype=torch.long)
    policy = torch.zeros(1, bellman.CHOICES, dtype=torch.long)
    return bellman.Mdp(table(*stage_costs), successors, policy, gamma)


def table(*actions):
    return torch.tensor([actions], dtype=torch.float64)


def test_the_distance_is_scipys():
    for _, first, second in bellman.random_cases(10, 0.9):
        pairs = zip(first.flatten(0, 1), second.flatten(0, 1), strict=True)
        assert bellman.distance(first, second) == pytest.approx(max(wasserstein_distance(*pair) for pair in pairs))


def test_with_the_mean_the_fixed_point_solves_the_linear_bellman_equation():
    ((mdp, start, _),) = bellman.random_cases(1, 0.9)
    states, actions = mdp.stage_cost.shape
    moves = np.eye(states)[mdp.successors].mean(2)[..., None] * np.eye(actions)[mdp.policy].mean(1)
    system = np.eye(states * actions) + 0.9 * 0.5 * moves.reshape(states * actions, -1)
    *_, end = bellman.iterate(bellman.risk_sensitive(0, 0.5), mdp, start, 60)
    assert end.mean(-1).flatten().numpy() == pytest.approx(np.linalg.solve(system, mdp.stage_cost.flatten()))


@pytest.mark.parametrize("gamma", [0.5, 0.99])
@pytest.mark.parametrize(("beta", "lipschitz"), [(0, 0.999), (0.5, 0.5), (0.9, 0.1), (0.95, 0.05)])
def test_a_fixed_policy_contracts_in_w1_when_psi_shrinks_as_much_as_cvar_stretches(gamma, beta, lipschitz):
    assert largest_stretch(bellman.risk_sensitive(beta, lipschitz), gamma) <= gamma + ROUNDING


@pytest.mark.parametrize("beta", [0.9, 0.95])
def test_a_fixed_policy_always_contracts_in_w_infinity(beta):
    assert largest_stretch(bellman.risk_sensitive(beta, 0.9), 0.99, math.inf) <= 0.99 * 0.9 + ROUNDING


def test_the_distributional_operator_contracts_in_w1_for_a_fixed_policy():
    assert largest_stretch(bellman.distributional(), 0.9) <= 0.9 + ROUNDING


@pytest.mark.parametrize(("beta", "worst_atoms"), [(0.9, 2), (0.95, 1)])
def test_cvar_stretches_w1_by_one_over_its_tail(beta, worst_atoms):
    safe, risky = table([0] * 20), table([0] * (20 - worst_atoms) + [1] * worst_atoms)
    factor = bellman.stretch(bellman.risk_sensitive(beta, 0.9), one_state(0.99, [0]), safe, risky)
    assert factor == pytest.approx(0.99 * 0.9 / (1 - beta))


@pytest.mark.parametrize("order", [1, math.inf])
@pytest.mark.parametrize("operator", [bellman.risk_sensitive(0.95, 0.05, True), bellman.distributional(True)])
def test_the_greedy_operator_jumps_where_two_means_tie(operator, order):
    spread = [0] * 10 + [2] * 10
    below, above = (table([1 + nudge] * 20, spread) for nudge in (-1e-6, 1e-6))
    assert bellman.stretch(operator, one_state(0.99, [0, 0]), below, above, order) > 1000


@pytest.mark.parametrize("k", [None, 1, 4])
def test_every_start_approaches_one_fixed_point_within_banachs_bound(k):
    operator, modulus, steps = bellman.risk_sensitive(0.95, 0.5), 0.99 * 0.5, 25
    shares = [1 if k is None else min(1, k / (t + 1)) for t in range(steps)]
    bound = math.prod(1 - share * (1 - modulus) for share in shares)
    for mdp, first, _ in bellman.random_cases(5, 0.99):
        *_, fixed_point = bellman.iterate(operator, mdp, first, 50)
        for start in (first, 5 - first, 0 * first):
            *_, end = bellman.iterate(operator, mdp, start, steps, k)
            before, after = (bellman.distance(each, fixed_point, math.inf) for each in (start, end))
            assert after <= bound * before + ROUNDING
