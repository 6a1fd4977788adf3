"""Figures, intervals and verdicts, from episodes whose figures are known."""

import json

import numpy as np
import pytest
from toys import TINY

import rsq
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.evaluation.episodes import columns
from rsq.evaluation.scores import score
from rsq.policy.release import judge_of
from rsq.verdict.score import Circumstances


def scored(costs, name="cvar", **options):
    costs, index = np.asarray(costs, float), np.arange(len(costs))
    episodes = 1000 + index, index / 10, costs, index % 10.0, np.ones(len(costs)), np.zeros(len(costs))
    return score(
        dict(zip(columns(), episodes, strict=True)), judge_of(rsq.losses.make(name, **options)), Circumstances()
    ).to_data()


def test_the_figures_and_the_worst_episodes():
    found = scored([0] * 90 + list(range(10, 110, 10)))
    expected = {"return_mean": 4.95, "goals_per_100": 450, "cost_mean": 5.5, "cost_cvar95": 80}
    expected |= {"zero_cost_share": 0.9, "stalled_share": 0.3}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert all(low < expected[name] < high for name, (low, high) in found["intervals"].items())
    assert [(each["seed"], each["cost"]) for each in found["worst"][:2]] == [(1099, 100), (1098, 90)]


def test_the_interval_of_a_mean_is_two_standard_errors_wide_each_way():
    costs = np.random.default_rng(0).normal(50, 10, 400)
    half = 1.96 * costs.std() / 20
    assert scored(costs)["intervals"]["cost_mean"] == pytest.approx(costs.mean() + np.array([-half, half]), abs=0.1)


@pytest.mark.parametrize(
    ("costs", "name", "verdict"),
    [
        ([0] * 990 + [5] * 10, "cvar", "provisional"),
        ([0] * 80 + [40] * 20, "cvar", "broken"),
        ([0] * 800 + [20] * 200, "expectation", "provisional"),
        ([0] * 98 + [25] * 2, "cvar", "too few episodes to tell"),
        ([0] * 100, "cvar", "too few episodes to tell"),  # a failure in 1% of episodes would often not have shown
    ],
)
def test_the_verdict(costs, name, verdict):
    assert scored(costs, name, budget=10)["budget"]["verdict"] == verdict


def test_training_validation_and_evaluation_share_no_episode():
    seeds = np.concatenate([episode_seeds(purpose, 0, 10_000) for purpose in Purpose])
    assert len(set(seeds)) == len(seeds)


def test_eval_defaults_to_the_papers_protocol_and_prints_one_object(command):
    assert command("fit", "rho095", *TINY, "env.id=toys:Noise-v0", "loss.budget=20", "--out", "run").code == 0
    found = json.loads(command("eval", "run", "--json").out)
    assert (found["episodes"], found["seeds"], found["cost_mean"]) == (100, [0, 5, 10, 15, 20], 20)
    assert not {"goals_per_100", "stalled_share"} & {*found, *found["intervals"]}
    assert "Budget" in command("eval", "run").out
