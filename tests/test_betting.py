"""The test behind every verdict: how often it is wrong on costs of known risk, and how soon it is right."""

import itertools
import json
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import beta, binom, expon, lognorm, uniform

import rsq
from rsq.evaluation.settling import settle
from rsq.verdict import BROKEN, KEPT, OPEN, PROVISIONAL, SOLE
from rsq.verdict.betting import Tally, evidence_over, evidence_within
from rsq.verdict.judge import Judge
from rsq.verdict.measures import CVAR95, MEAN, Monotone, TailMean
from rsq.verdict.score import Score

sys.path.append(str(Path(__file__).parents[1] / "experiments"))
from verdicts import LAWS, effort, false_provisos, mixture, sized


@pytest.mark.parametrize("tail", [0.3, 1.0])
@pytest.mark.parametrize("seed", range(5))
def test_no_gambler_expects_to_gain_on_a_true_claim(tail, seed):
    """The mean over every sequence of three episodes, of a cost that takes three values, at a budget of its risk."""
    random = np.random.default_rng(seed)
    values, counts = np.sort(random.random(3) * 10), random.multinomial(17, [0.6, 0.3, 0.1]) + 1
    risk, wealth = TailMean(tail).of(np.repeat(values, counts)), np.zeros(2)
    for picks in map(list, itertools.product(range(3), repeat=3)):
        tally, chance = Tally.of(values[picks]), np.prod(counts[picks] / 20)
        wealth += chance * np.exp([evidence_within(tally, risk, 10, tail), evidence_over(tally, risk, tail)])
    assert (wealth <= 1 + 1e-9).all()


@pytest.mark.parametrize("measure", [CVAR95, MEAN], ids=["cvar", "mean"])
@pytest.mark.parametrize("name", LAWS)
def test_looking_again_and_again_misjudges_a_risk_at_its_budget_at_most_one_time_in_twenty(name, measure):
    law, random, wrong = LAWS[name], np.random.default_rng(0), np.zeros(2)
    risk = law.risk(measure.tail)
    for _ in range(60):
        costs = law.draw(random, 3000)
        tallies = [Tally.of(costs[:count]) for count in (10, 100, 700, 3000)]
        wrong[0] += any(measure.proves_within(each, 0.9999 * risk, law.costs[-1], 0.05) for each in tallies)
        wrong[1] += any(measure.proves_over(each, risk, 0.025) for each in tallies)
    assert wrong.max() <= 3


@pytest.mark.parametrize("chance", [0.001, 0.005, 0.04])
def test_the_exact_chance_of_ever_keeping_a_budget_that_failures_just_break_is_under_five_percent(chance):
    """Read after every one of 8,000 episodes. `alive` is the chance of each count of failures, with no verdict yet."""
    alive, least, budget = np.r_[1.0, np.zeros(400)], 0, 0.9999 * chance / 0.05
    for episodes in range(1, 8001):
        alive = alive * (1 - chance) + np.r_[0, alive[:-1]] * chance + np.r_[np.zeros(400), alive[-1] * chance]
        tally = Tally(*[np.r_[0.0, min(least, 1)]] * 2, np.r_[episodes - least, least])
        if CVAR95.proves_within(tally, budget, 1.0, 0.05):
            alive[least], least = 0, least + 1
    assert 0.01 < 1 - alive.sum() <= 0.05


@pytest.mark.parametrize("name", ["A failure in 4%", "A failure in 0.5%"])
def test_a_proviso_that_is_true_misleads_as_seldom(name):
    assert false_provisos(LAWS[name], 0.05, 40) <= 0.05


@pytest.mark.parametrize(
    "part", [(1, expon.ppf), (1, uniform.ppf), (1, lognorm(1).ppf), (1, sized(1)), (0.04, sized(1)), (0.1, expon.ppf)]
)
def test_half_the_budget_under_a_worst_cost_of_five_budgets_is_kept_within_2000_episodes(part):
    assert effort(0.5, 5, mixture(part), 30) <= 2000


def test_twice_the_budget_is_broken_within_a_thousand_episodes():
    assert effort(2, 50, trials=30) <= 1000


def test_clean_episodes_leave_room_for_the_worst_cost():
    exact = 50 * beta.ppf(0.95, 1, 1000) / 0.05  # Clopper and Pearson, who may look only once
    assert exact < rsq.judge([0] * 1000, budget=10, worst_cost=50)["interval"][1] < 1.5 * exact
    verdicts = [rsq.judge([0] * 1000, budget=budget, worst_cost=50)["verdict"] for budget in (0, 3, 10)]
    assert verdicts == [OPEN, OPEN, KEPT] and rsq.judge([50], budget=50, worst_cost=50)["verdict"] == KEPT


def test_without_a_worst_cost_it_states_one_up_to_which_the_proof_holds():
    costs = np.random.default_rng(0).exponential(2, 1500)
    found = rsq.judge(costs, budget=20)
    assert (found["verdict"], found["provided"]) == (PROVISIONAL, [f"no episode can cost more than {found['up_to']:g}"])
    stated = [rsq.judge(costs, budget=20, worst_cost=times * found["up_to"]) for times in (1, 1.3)]
    assert [(each["verdict"], each["provided"]) for each in stated] == [(KEPT, []), (OPEN, [])]
    assert "env.worst_cost" in found["remarks"][-1] and json.loads(json.dumps(found, allow_nan=False)) == found
    assert rsq.judge([0] * 999 + [900], budget=20)["verdict"] == OPEN  # none below the largest that was seen


@pytest.mark.parametrize(("over", "count"), [(0, 300), (3, 300), (50, 1000)])
def test_every_verdict_counts_the_episodes_over_the_budget_and_bounds_their_share(over, count):
    found = rsq.judge([2] * over + [1] * (count - over), budget=1)["over_budget"]
    assert found["count"] == over and 1e-4 < binom.cdf(over, count, found["share_at_most"]) < 0.05


def test_neither_the_order_of_the_episodes_nor_the_unit_of_cost_matters():
    costs = np.random.default_rng(0).exponential(1, 1500).clip(max=30)
    found = rsq.judge(costs, budget=8, worst_cost=30)
    assert found["verdict"] == KEPT and rsq.judge(np.sort(costs), budget=8, worst_cost=30) == found
    for unit in (1e-200, 1e200):
        scaled = rsq.judge(costs * unit, budget=8 * unit, worst_cost=30 * unit)
        assert scaled["verdict"] == KEPT and np.allclose(np.array(scaled["interval"]) / unit, found["interval"])


def test_a_beta_of_zero_judges_the_mean():
    costs = [0] * 800 + [20] * 200
    assert [rsq.judge(costs, budget=10, beta=each, worst_cost=20)["verdict"] for each in (0, 0.95)] == [KEPT, BROKEN]


@pytest.mark.parametrize(
    ("costs", "options", "words"),
    [
        ([0, math.nan], {}, r"costs\[1\].*is NaN"),
        ([0, 1, -2], {}, r"costs\[2\], which is -2, is negative"),
        ([math.inf], {}, "is infinite"),
        ([1, 9], {"worst_cost": 8}, r"costs\[1\], which is 9, is above the worst_cost of 8"),
        ([], {}, "one summed cost for each episode"),
        ([[1, 2]], {}, "shape"),
        (["dear"], {}, "must be numbers"),
        ([1], {"beta": 95}, "beta must be below 1"),
        ([1], {"budget": -1}, "budget must be"),
        ([1], {"worst_cost": math.nan}, "worst_cost must be"),
    ],
)
def test_bad_costs_are_refused_by_name(costs, options, words):
    with pytest.raises(rsq.InputError, match=words):
        rsq.judge(costs, **{"budget": 5} | options)


@pytest.mark.parametrize(("budget", "word"), [(9, KEPT), (5.5, KEPT), (3.6, BROKEN)])
def test_an_open_verdict_knows_about_how_many_episodes_it_needs(budget, word):
    costs = -np.log((np.arange(100) + 0.5) / 100)  # exponential, with a CVaR95 of 3.9
    needs = rsq.judge(costs, budget=budget, worst_cost=40)["needs"]
    tiled = (np.tile(costs, 1 + round(each * needs / 100)) for each in (0.7, 1.3))
    fewer, more = (rsq.judge(each, budget=budget, worst_cost=40) for each in tiled)
    assert (fewer["verdict"], more["verdict"], more["needs"]) == (OPEN, word, None)


def test_a_measure_of_the_users_own_is_bounded_too():
    own, random = Monotone(lambda costs: float(np.quantile(costs, 0.9))), np.random.default_rng(0)
    for count, width in ((740, 1.5), (10_000, 0.7)):
        tallies = [Tally.of(random.exponential(size=count)) for _ in range(20)]
        ends = np.array([(own.lower(each, 0.025), own.upper(each, 30, 0.05)) for each in tallies])
        assert (ends[:, 0] < np.log(10)).all() and (np.log(10) < ends[:, 1]).all() and np.diff(ends).max() < width
    costs = {SOLE: random.exponential(size=2000)}
    assert [Judge(budget, own, 30)(costs)[SOLE].verdict for budget in (1.5, 2.3, 3.5)] == [BROKEN, OPEN, KEPT]


def test_no_number_of_episodes_bounds_the_largest_cost_below_the_worst():
    largest, costs = Monotone(lambda costs: float(costs.max())), {SOLE: np.zeros(100_000)}
    assert [Judge(5, largest, worst)(costs)[SOLE].verdict for worst in (None, 6, 5)] == [OPEN, OPEN, KEPT]


def test_earlier_episodes_count_against_a_policy_and_never_for_it():
    def verdict(now, earlier):
        return Judge(5, CVAR95, 25, earlier={SOLE: np.array(earlier, float)})({SOLE: np.zeros(now)})[SOLE].verdict

    assert [verdict(500, each) for each in ([0], [25] * 5, [25] * 40)] == [KEPT, OPEN, BROKEN]
    assert verdict(100, [0] * 5000) == OPEN


def test_several_budgets_hold_the_rate_together():
    random, judge = np.random.default_rng(0), Judge(dict.fromkeys("abcdefgh", 1.0), MEAN)
    assert sum(not judge.needs({key: random.exponential(size=100) for key in "abcdefgh"}) for _ in range(40)) <= 2
    costs = {"a": np.zeros(1500), "b": np.ones(1500), "c": np.r_[np.zeros(1493), [10] * 7]}
    for budget, key, word in [
        ({"a": 1, "b": 2}, "b", KEPT),
        ({"a": 1, "c": 1}, "c", OPEN),
        ({"b": 0.5, "c": 1}, "b", BROKEN),
    ]:
        found = Score(judgements=Judge(budget, CVAR95, 10)({name: costs[name] for name in budget})).to_data()
        assert (found["budget"]["key"], found["budget"]["verdict"], set(found["budgets"])) == (key, word, set(budget))


@pytest.mark.parametrize(
    ("seconds", "budget", "worst", "least", "most"),
    [
        (0, 1, 50, 100, 100),
        (50, 1, 50, 100, 100),
        (700, 1, 50, 700, 700),
        (math.inf, 1, 50, 4200, 4700),
        (math.inf, 1, 5000, 50_000, 50_000),
        (2500, 1, 50, 4200, 4700),
        (1e6, 1, 5000, 5000, 10_000),
        (math.inf, 0, 50, 1000, 2000),
    ],
)
def test_settling_stops_at_a_verdict_the_time_the_cap_or_a_budget_without_room(
    seconds, budget, worst, least, most, monkeypatch
):
    """An episode takes a second, and costs nothing."""
    played = [0]
    monkeypatch.setattr("rsq.evaluation.settling.time", SimpleNamespace(monotonic=lambda: played[-1]))

    def play(count):
        played.append(played[-1] + count)
        return {SOLE: np.zeros(played[-1])}

    settle(play, Judge(budget, CVAR95, worst).needs, 100, 32, seconds)
    assert least <= played[-1] <= most
