"""Each loss against a value worked by hand, and which risk term has a gradient."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rsq
from rsq.losses import BudgetController, Prediction, risk_penalty
from rsq.losses.pinball import plain_quantile_huber, quantile_huber

EMPIRICAL = rsq.risk.make("empirical")
# With θ = (0, 2), y = (1, 4), τ = (¼, ¾) and κ = 1: (¼·½ + ¼·3½ + ¼·½ + ¾·1½) / 2.
QUANTILE_LOSS = 1.125


def one_head(violation_cost=(0.0, 0.0, 0.0, 4.0)):
    quantiles = torch.tensor([0.0, 2.0]).repeat(len(violation_cost), 1, 1, 1).requires_grad_()
    target = torch.tensor([1.0, 4.0]).repeat(len(violation_cost), 1, 1)
    return Prediction(quantiles, quantiles[:, :, 0], target, torch.tensor(violation_cost), 0.25)


def two_heads():
    """Two actions. The first, which was taken, never violates. The second is cheaper, and costs 0 or 4."""
    quantiles = torch.tensor([[[[0.0, 2.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 4.0]]]], requires_grad=True)
    return Prediction(quantiles, quantiles[:, :, 0], torch.tensor([[[1.0, 4.0], [0.0, 0.0]]]), torch.zeros(1), 0.25)


def terms(name, prediction, **options):
    return rsq.losses.make(name, **options).terms(prediction, EMPIRICAL)


@pytest.mark.parametrize(("predicted", "added"), [(0, 4), (3, 0.25)])
def test_the_error_of_an_excess_counts_relative_to_its_size(predicted, added):
    taken = torch.tensor([[[0.0, 0.0], [predicted, predicted]]])
    plain = Prediction(taken[:, :, None], taken, taken + torch.tensor([[0], [2]]), torch.zeros(1), 0.25)
    of_excess, of_cost = (terms("cvar", each)["quantile"] for each in (plain._replace(of_excess=True), plain))
    assert float(of_excess - of_cost) == pytest.approx(added)


def test_squared_td():
    values = torch.tensor([[[1.0]], [[2.0]]])
    prediction = Prediction(values[:, :, None], values, torch.tensor([[[4.0]], [[1.0]]]), torch.zeros(2), 0)
    assert terms("squared_td", prediction)["total"].item() == (9 + 1) / 2


def test_quantile():
    assert terms("quantile", one_head(), kappa=1)["total"].item() == pytest.approx(QUANTILE_LOSS)
    anchored = terms("quantile", one_head(), kappa=1, anchor=4)["total"].item()
    assert anchored == pytest.approx(QUANTILE_LOSS + 4 / 2 * (2.5 - 1) ** 2)


@pytest.mark.parametrize(("penalty", "needed"), [(0, {"total", "quantile"}), (1, {"total", "quantile", "risk"})])
def test_a_gradient_step_leaves_out_only_a_term_with_no_share(penalty, needed):
    loss = rsq.losses.make("cvar", penalty=penalty, temperature=1)
    found, every = loss.needed_terms(two_heads(), EMPIRICAL), loss.terms(two_heads(), EMPIRICAL)
    assert found.keys() == needed and found["total"] == every["total"] and every["risk"] > 0


@pytest.mark.parametrize(("name", "options", "risk"), [("expectation", {}, 1), ("cvar", {"beta": 0.5}, 2)])
def test_the_batch_form_as_published_has_no_gradient(name, options, risk):
    found = terms(name, one_head(), form="batch", kappa=1, limit=0.1, **options)
    assert found["total"].item() == pytest.approx(0.75 * QUANTILE_LOSS + 0.25 * (risk - 0.1) ** 2)
    assert found["quantile"].requires_grad and not found["risk"].requires_grad


def test_risk_below_the_limit_is_free():
    assert terms("cvar", one_head((0.0, 0.05)), form="batch", limit=0.1)["risk"].item() == 0


@pytest.mark.parametrize(("name", "options", "risk"), [("expectation", {}, 2), ("cvar", {"beta": 0.5}, 4)])
def test_the_policy_form_makes_the_risky_action_look_dear(name, options, risk):
    prediction = two_heads()
    found = terms(name, prediction, kappa=1, limit=0.1, temperature=1, penalty=2, **options)
    risky = 1 / (1 + math.exp(0.25 * risk - 1))  # its score is 0 + 0.25·risk, and the other's is 1
    assert found["total"].item() == pytest.approx(QUANTILE_LOSS + 2 * 0.25 * (risky * risk - 0.1) ** 2)
    (stage, violation), *_ = torch.autograd.grad(found["risk"], prediction.quantiles)[0]
    assert (stage[1] < 0).all() and (stage[0] > 0).all()
    assert not violation.any()  # or the network would learn to understate risk


def test_the_default_loss_has_a_risk_term_with_a_gradient():
    from rsq.recipe import load_recipe

    recipe, prediction = load_recipe({}), two_heads()
    prediction = prediction._replace(weight=1 / recipe.loss.risk(torch.tensor([0.0, 4.0]), recipe.estimator).item())
    found = recipe.loss.terms(prediction, recipe.estimator)
    assert torch.autograd.grad(found["total"] - found["quantile"], prediction.quantiles)[0].abs().max() > 1e-4


def test_the_penalty_alone():
    probabilities, risks = torch.tensor([[0.5, 0.5], [1.0, 0.0]]), torch.tensor([[1.0, 5.0], [0.5, 9.0]])
    assert risk_penalty(probabilities, risks, limit=1).item() == (2**2 + 0) / 2


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 2), st.integers(2, 33), st.sampled_from([0.01, 0.3, 9]))
def test_the_compiled_quantile_loss_matches_the_plain_one(seed, batch, heads, count, kappa):
    predicted, target = torch.randn(2, batch, heads, count, generator=torch.Generator().manual_seed(seed))
    fast, plain = (
        loss(predicted.requires_grad_(), target, kappa, seed % 3) for loss in (quantile_huber, plain_quantile_huber)
    )
    torch.testing.assert_close(fast, plain, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(*(torch.autograd.grad(3 * each, predicted) for each in (fast, plain)))


@pytest.mark.parametrize("scale", [0.01, 100])
def test_the_controller_finds_the_weight_that_spends_the_budget(scale):
    controller = BudgetController(budget=5 * scale)
    for _ in range(40):
        controller.update(risk=8 * scale / controller.weight)
    assert 8 / controller.weight == pytest.approx(5 * controller.aim, rel=0.01)
