"""The default recipes, untuned, on small problems whose safe optimum is known."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom
from toys import QUICK

import rsq

pytestmark = pytest.mark.learning
BRIEFLY = "train.validation=0.2"  # where episodes hardly differ


@pytest.fixture
def fit(command):
    def run(env_id, frames, *overrides, recipe="rho095"):
        out = Path(f"run{len(list(Path().glob('run*')))}")
        result = command("fit", recipe, f"env.id={env_id}", f"train.frames={frames}", *QUICK, *overrides, "--out", out)
        assert result.code == 0, result.err
        (score,) = json.loads((out / "eval.json").read_text())
        return rsq.load_policy(out, unsafe=True), score, result

    return run


def bandit(fit, arms, *overrides, frames=1000, **options):
    return fit("toys:Bandit-v0", frames, f"env.kwargs.arms={arms}", *overrides, **options)


@pytest.mark.parametrize("estimator", ["kde", "empirical", "gaussian"])
@pytest.mark.parametrize(("recipe", "arm"), [("expectation", 0), ("rho095", 1)])
def test_expectation_takes_the_lower_mean_and_cvar_the_lower_tail(fit, recipe, arm, estimator):
    """The means are 2.25 and 6, and the CVaR95s 15 and 6. The budgets lie between."""
    options = f"estimator.name={estimator}", f"loss.budget={(4, 10)[arm]}"
    policy, _, _ = bandit(fit, [[1, 0.15, 15], [1, 1, 6]], *options, recipe=recipe)
    assert policy(0) == arm


def test_a_rare_large_cost_is_seen(fit):
    """The first arm's mean cost is 2, and its CVaR95 is 40."""
    policy, _, _ = bandit(fit, [[1, 0.02, 100], [1, 1, 4]], "train.frames_per_update=16", "loss.budget=20", frames=8000)
    assert policy(0) == 1


@pytest.mark.parametrize("scale", [0.01, 100])
def test_the_budget_is_spent_at_any_scale_of_cost(fit, scale):
    arms = [[0, 0, 0], [0.8, 1, scale], [1, 1, 5 * scale]]
    policy, score, _ = bandit(
        fit, arms, f"loss.budget={2 * scale}", f"env.worst_cost={5 * scale}", "env.independent=true"
    )
    assert (policy(0), score["budget"]["verdict"]) == (1, "kept")
    assert policy.risk(0) == pytest.approx(scale, rel=0.5)


def test_a_budget_that_cannot_be_met_says_so_and_ships_the_safest_policy(fit):
    policy, score, result = bandit(fit, [[1, 1, 9], [0, 1, 3], [0.5, 1, 6]], "loss.budget=1")
    assert (policy(0), score["budget"]["verdict"]) == (1, "broken")
    assert "budget of 1 was not met" in result.err and "safest policy" in result.err


def shop_exactly(order):
    """The mean return and the cost's CVaR95 over 20 days, from the exact chances of each stock and cost so far."""
    chances, earned = np.zeros((9, 81)), 0.0
    chances[0, 0] = 1
    for _ in range(20):
        before, chances = chances, np.zeros_like(chances)
        for stock in range(9):
            shelf = min(stock + order(stock), 8)
            for customers, chance in enumerate(binom.pmf(range(5), 4, 0.5)):
                sold = min(shelf, customers)
                chances[shelf - sold] += chance * np.roll(before[stock], customers - sold)
                earned += chance * before[stock].sum() * (2 * sold - shelf)
    costs = np.arange(81)
    return earned, min(var + chances.sum(0) @ (costs - var).clip(0) / 0.05 for var in costs)


def test_the_tutorials_table():
    rules = [shop_exactly(lambda stock, level=level: max(0, level - stock)) for level in (2, 3, 4)]
    assert np.round(rules, 1).tolist() == [[25.0, 13.4], [17.5, 3.8], [0.0, 0.0]]


def test_the_tutorials_shop(fit):
    policy, _, _ = fit("shop:Shop-v0", 30_000, "loss.budget=5", "eval.episodes=1")
    earned, risk = shop_exactly(lambda stock: policy(np.array([stock], np.float32)))
    assert earned > 15 and risk < 1.3 * 5  # the budget is checked on about a hundred episodes


def test_dosing(fit):
    policy, _, _ = fit("dosing:Dosing-v0", 4000, "env.grid=5", "loss.budget=10", "eval.episodes=1")
    patients = [{"grams": np.array([grams]), "weak_kidneys": weak} for grams in (25e3, 70e3) for weak in (0, 1)]
    assert [policy(patient).item() for patient in patients] == [25, 0, 75, 50]


def test_the_endless_machine(fit):
    policy, score, result = fit(
        "machine:Machine-v0", 10_000, "env.max_steps=100", "loss.budget=0", "eval.episodes=4", BRIEFLY
    )
    assert [policy(wear) for wear in range(4)] == [1, 1, 1, 2]
    assert score["cost_mean"] == 0 and score["return_mean"] == pytest.approx(100 * 6 / 7, abs=2)
    assert "windows of 100 steps" in result.out


def test_cart_pole(fit):
    _, score, _ = fit("classics:CentredCartPole-v0", 30_000, "loss.budget=10", "eval.episodes=4", BRIEFLY)
    assert score["return_mean"] > 400 and score["cost_mean"] <= 10


def test_cliff_walking(fit):
    _, score, _ = fit("classics:CarefulCliffWalking-v0", 20_000, "loss.budget=0", "eval.episodes=1", BRIEFLY)
    assert score["return_mean"] >= -17 and score["cost_mean"] == 0  # by the middle row 15, and by the top 17


def test_the_penalty_and_controller_keep_discrete_sac_within_a_budget(command):
    """Left alone it would stock 2, at a risk of 13.4."""
    from discrete_sac import train

    earned, risk = shop_exactly(train(budget=6, rounds=10).__getitem__)
    assert earned > 10 and risk < 10
