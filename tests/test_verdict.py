"""The verdict: how often it is wrong on costs whose risk is known exactly, and that every report gives the same one."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from lightning import Callback
from scipy.stats import beta, chi2
from toys import QUICK, Bandit

import rsq
from rsq.envs.seeds import RANGE, Purpose
from rsq.evaluation.bounds import CVAR95, Measure
from rsq.evaluation.judge import Judge
from rsq.evaluation.settling import SECOND_TRY, looks, settle
from rsq.recipe import dump_recipe, load_recipe
from rsq.run import Run
from rsq.verdict import BROKEN, KEPT, OPEN

sys.path.append(str(Path(__file__).parents[1] / "experiments"))
from verdicts import EXPONENTIAL, Law, errors, failure, lognormal, trials

LAWS = {"exponential": EXPONENTIAL, "lognormal": lognormal(1), "heavy": lognormal(2), "failure": failure(0.005)}
LAWS |= {"common": failure(0.04), "rare, bounded": failure(0.0005, 1.0), "common, bounded": failure(0.04, 1.0)}
LAWS["uniform, bounded"] = Law(lambda random, count: random.random(count), lambda tail: 1 - tail / 2, 1.0)
SHORT = [*QUICK, "train.frames=200", "train.frames_per_update=40", "network.hidden=16"]


def judged(costs, budget, measure=CVAR95, worst=None):
    return Judge(budget, measure, worst)({"cost": np.array(costs, float), "seed": np.arange(len(costs))}, {})["budget"]


@pytest.mark.parametrize("tail", [0.05, 1.0])
@pytest.mark.parametrize("name", LAWS)
def test_a_budget_that_is_missed_or_met_by_a_hair_is_misjudged_at_most_one_time_in_twenty(name, tail):
    assert np.max([errors(LAWS[name], tail, size, 400) for size in (3, 100, 740)]) <= 0.05


@pytest.mark.parametrize("name", ["exponential", "heavy", "failure"])
def test_looking_again_and_again_keeps_that_rate(name):
    assert max(errors(LAWS[name], 0.05, None, 200)) <= 0.05


@pytest.mark.parametrize("first", [1, 100, 740, 1500, 19_000, 50_000])
@pytest.mark.parametrize("tail", [1.0, 0.05, 0.001, 1e-5])
def test_the_looks_of_both_tries_spend_at_most_five_percent(first, tail):
    plans = [looks(Judge(1.0, Measure(tail)), first, each) for each in (1, SECOND_TRY)]
    assert sum(chance for plan in plans for _, chance in plan) <= 0.05
    assert all((plan[0][0], plan[-1][0]) == (first, max(first, 20_000)) for plan in plans)


@pytest.mark.parametrize(
    ("seconds", "taken"),
    [
        (50, [(100, 0.004), (100, 0.025)]),
        (300, [(100, 0.004), (300, 0.025)]),
        (736, [(100, 0.004), (736, 0.025)]),
        (3000, [(100, 0.004), (736, 0.025), (2000, 0.004), (3000, 0.004)]),
    ],
)
def test_when_its_seconds_are_spent_the_next_look_is_taken_early(seconds, taken, monkeypatch):
    """An episode takes a second."""
    played, found = [0], []
    monkeypatch.setattr("rsq.evaluation.settling.time", SimpleNamespace(monotonic=lambda: played[-1]))

    def play(count):
        played.append(count)
        return count

    def look(chance):
        found.append((played[-1], chance))
        return OPEN

    assert settle(looks(Judge(1.0, CVAR95), 100), play, look, seconds) == taken[-1][1] and found == taken


@pytest.mark.parametrize(("budget", "word"), [(2, KEPT), (0.5, BROKEN)])
def test_at_half_or_twice_the_budget_exponential_costs_settle_within_2000_episodes(budget, word):
    found = trials(EXPONENTIAL, 0.05, budget * EXPONENTIAL.risk(0.05), None, 200)
    assert np.mean([each == word and count <= 2000 for each, count in found]) >= 0.9


def test_rare_failures_get_poissons_interval_or_a_wider_one():
    costs = np.r_[np.ones(10), np.zeros(9990)]
    low, high = chi2.ppf([0.025, 0.975], [20, 22]) / 2 / 10_000 / 0.05
    assert CVAR95.lower(costs, 0.025) == pytest.approx(low, rel=0.01) and high < CVAR95.upper(costs, 0.025) < 1.4 * high


def test_with_a_worst_cost_clean_episodes_leave_room_for_it():
    exact = 50 * beta.ppf(0.975, 1, 1000) / 0.05  # Clopper and Pearson
    assert exact < judged([0] * 1000, 10, worst=50)["interval"][1] < 1.5 * exact
    assert [judged([0] * 1000, budget, worst=50)["verdict"] for budget in (0, 3, 10)] == [OPEN, OPEN, KEPT]
    assert judged([0], 50, worst=50)["verdict"] == KEPT


@pytest.mark.parametrize("worst", [None, 30.0])
def test_a_measure_of_the_users_own_is_bounded_too(worst):
    own, random = Measure(1.0, lambda costs: float(np.quantile(costs, 0.9))), np.random.default_rng(0)
    ends = np.array([judged(random.exponential(size=740), 99, own, worst)["interval"] for _ in range(40)])
    assert (ends[:, 0] < np.log(10)).all() and (np.log(10) < ends[:, 1]).all() and np.ptp(ends) < 2


@pytest.mark.parametrize(
    ("cost", "budget"), [(0, 0), (10 * float(np.float32(0.1)), 1), (1e-200, 1e-200), (1e200, 1e200)]
)
@pytest.mark.parametrize("tail", [0.05, 1.0])
def test_a_constant_cost_at_the_budget_is_kept_once_a_rare_failure_could_have_shown(cost, budget, tail):
    assert [judged([cost] * count, budget, Measure(tail))["verdict"] for count in (1, 735, 736)] == [OPEN, OPEN, KEPT]


@pytest.mark.parametrize(
    ("budget", "worst", "word"), [(9, None, KEPT), (4.6, None, KEPT), (3.6, None, BROKEN), (6, 40, KEPT)]
)
def test_an_open_verdict_knows_about_how_many_episodes_it_needs(budget, worst, word):
    costs = -np.log((np.arange(100) + 0.5) / 100)  # exponential, with a CVaR95 of 3.9
    needs = judged(costs, budget, worst=worst)["needs"]
    fewer, more = (judged(np.tile(costs, 1 + round(each * needs / 100)), budget, worst=worst) for each in (0.7, 1.3))
    assert (fewer["verdict"], more["verdict"], more["needs"]) == (OPEN, word, None)


def test_several_budgets_hold_the_rate_together():
    keys, random, risk = "abcdefgh", np.random.default_rng(0), EXPONENTIAL.risk(1.0)
    judge = Judge(dict.fromkeys(keys, risk), Measure(1.0))
    words = [judge.look({f"cost.{key}": random.exponential(size=100) for key in keys}, {}) for _ in range(200)]
    assert words.count(BROKEN) <= 10
    episodes = {"cost.a": np.zeros(740), "cost.b": np.ones(740), "cost.c": np.r_[np.zeros(739), 30]}
    for budget, key, word in [
        ({"a": 1, "b": 2}, "b", KEPT),
        ({"a": 1, "c": 1}, "c", OPEN),
        ({"b": 0.5, "c": 1}, "b", BROKEN),
    ]:
        found = Judge(budget, CVAR95)(episodes, {})
        assert (found["budget"]["key"], found["budget"]["verdict"], found["budgets"].keys()) == (
            key,
            word,
            budget.keys(),
        )


def test_the_choice_to_play_just_the_given_episodes_survives_a_dump(tmp_path):
    for overrides, seconds in [([], 60), (["eval.episodes=20"], 0), (["eval.seeds=1", "eval.seconds=5"], 5)]:
        (tmp_path / "recipe.yaml").write_text(dump_recipe(load_recipe("rho095", overrides)))
        assert load_recipe(tmp_path / "recipe.yaml").eval.patience() == seconds
    assert load_recipe(load_recipe("rho095").model_dump(), ["eval.episodes=2"]).eval.patience() == 0


# What users see.


def fit(command, arms, *overrides):
    result = command(
        "fit", "rho095", *SHORT, "env.id=toys:Bandit-v0", f"env.kwargs.arms={arms}", *overrides, "--out", "run"
    )
    assert result.code == 0, result.err
    return Run("run"), result


def test_a_fit_confirms_on_fresh_episodes_and_every_report_agrees(command):
    run, result = fit(command, [[1, 0.5, 2]] * 2, "loss.budget=5", "eval.seconds=1e6")
    (score,), validation = run.scores(), run.info()["validation"]
    assert (score["episodes"], score["budget"]["verdict"], validation["met"], validation["verdict"]) == (
        740,
        KEPT,
        True,
        KEPT,
    )
    assert "is kept, on 740 fresh episodes" in result.err and "Budget 5: kept" in result.out
    assert "could still hide, if its chance is under 0.5%" in result.out and "deterministic" not in result.out
    assert score["intervals"]["cost_cvar95"] == score["budget"]["interval"]
    assert len(set(score["per_episode"]["seed"])) == 740
    assert (
        json.loads(command("eval", "run", "--settle", "--json").out)["budget"]["interval"]
        == score["budget"]["interval"]
    )
    assert json.loads(command("compare", "run", "--json").out)[0]["verdict"] == KEPT
    assert KEPT not in {each["budget"]["verdict"] for each in json.loads(command("frontier", "run", "--json").out)}


def test_a_fit_on_few_episodes_is_not_confirmed_and_check_passes_only_what_is_kept(command):
    run, result = fit(command, [[1, 1, 2]] * 2, "loss.budget=5", "eval.episodes=2")
    assert (run.info()["validation"]["met"], run.info()["validation"]["verdict"]) == (False, "not confirmed")
    assert "is not confirmed, on 10 fresh episodes" in result.err and "It needs about 7" in result.out
    assert command("eval", "run", "--check", "--episodes", "20").code == 1
    assert command("eval", "run", "--check").code == 0 and run.scores()[0]["episodes"] == 740
    assert (
        rsq.evaluate("run", env=lambda **_: Bandit([[1, 1, 6]] * 2), settle=True)["episodes"] == 100
    )  # broken at once


class Steady(Bandit):
    def step(self, action):
        return 0, 0.0, True, False, {self.arms[0]: 0.0}


class Pinned(Bandit):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


def test_what_bears_on_a_verdict_stands_beside_it_and_episodes_that_show_nothing_never_keep_a_budget(command):
    run, _ = fit(command, [[1, 0.5, 2]] * 2, "loss.budget=5", "eval.episodes=0")
    assert (run.info()["validation"]["verdict"], run.scores()) == ("not confirmed", [])
    for env, arms, word, remark in [
        (Steady, ["cost"] * 2, KEPT, "The task is deterministic"),
        (Steady, ["harm"] * 2, "not known", "never reported 'cost', so that cost is not known. It reported 'harm'"),
        (Pinned, [[1, 1, 2]] * 2, "not known", "no evidence. Each reset gives"),
    ]:
        budget = rsq.evaluate("run", env=env, kwargs={"arms": arms}, settle=True)["budget"]
        assert budget["verdict"] == word and remark in " ".join(budget["remarks"])
        printed = command("compare", "run").out
        assert remark in printed and f"conditions of its own: kwargs={ {'arms': arms} }" in printed


def test_when_time_runs_out_the_verdict_is_on_what_was_played(command):
    run, _ = fit(command, [[1, 0.5, 2]] * 2, "loss.budget=5", "eval.seconds=1e-9")
    assert (run.scores()[0]["episodes"], run.info()["validation"]["verdict"]) == (100, "not confirmed")
    assert run.scores()[0]["budget"]["interval"] == rsq.evaluate("run")["budget"]["interval"]


def test_a_run_without_a_budget_passes_no_check(command):
    rsq.fit("qr", [*SHORT, "env.id=toys:Bandit-v0", "eval.episodes=0"], "run")
    for flags, code in (["--check"], 2), (["--settle"], 2), (["--check", "--episodes", "1"], 1):
        result = command("eval", "run", *flags)
        assert result.code == code and "no budget" in result.err


class Flattering(Bandit):
    """The middle arm costs ten times as much in evaluation as it did in training and validation."""

    def __init__(self):
        super().__init__([[10, 1, 8], [9, 1, 3], [7, 1, 1]])

    def reset(self, *, seed=None, options=None):
        self.arms[1][2] = 30 if (seed or 0) // RANGE == Purpose.EVALUATION else 3
        return super().reset(seed=seed)


gym.register("Flattering-v0", Flattering)


def test_a_choice_that_fresh_episodes_break_gives_way_to_a_safer_one_on_other_episodes(command):
    words = [*QUICK, "env.id=test_verdict:Flattering-v0", "train.frames=700", "loss.budget=5", "eval.seconds=1e6"]
    result = command("fit", "rho095", *words, "--out", "run")
    (score,), validation = Run("run").scores(), Run("run").info()["validation"]
    assert "Budget 5: broken" in result.err and "Trying the weight" in result.err
    assert (score["budget"]["verdict"], score["episodes"], score["seeds"]) == (KEPT, 1200, [1, 2, 3, 4, 6])
    assert (validation["met"], validation["return"]) == (True, 7)
    assert rsq.load_policy("run")(0) == rsq.load_policy("run", budget=5)(0) == 2


def test_a_score_of_an_earlier_checkpoint_does_not_outlive_the_fit(command):
    class Impatient(Callback):
        def on_train_end(self, *_):
            rsq.evaluate("run")
            assert Run("run").scores()[0]["episodes"] == 100

    run = rsq.fit("rho095", [*SHORT, "env.id=toys:Bandit-v0", "eval.episodes=1"], "run", callbacks=[Impatient()])
    assert Run(run).scores()[0]["episodes"] == 5


def test_what_an_earlier_release_called_kept_is_judged_again(command):
    run = Run(shutil.copytree(Path(__file__).parent / "data/run-format-3", "old"))
    for file in (run.scores_file, run.frontier_file):
        file.write_text(file.read_text().replace(OPEN, KEPT).replace(BROKEN, KEPT))
    assert run.scores()[0]["budget"]["verdict"] == KEPT
    for words in (
        ["fit", run.recipe_file, "--out", "old", "--resume"],
        ["compare", "old"],
        ["frontier", "old", "--json"],
    ):
        result = command(*words)
        assert result.code == 0 and KEPT not in result.out and OPEN in result.out
