"""Limits as engineers state them: a chance of failing, a range of conditions, and readings that training never saw."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from scipy.stats import binomtest
from toys import QUICK, TINY
from valves import Valve

import rsq
from rsq.runs.folder import Run
from rsq.verdict.judge import Judge
from rsq.verdict.measures import Share

pytestmark = pytest.mark.usefixtures("command")


class Worn(Valve):
    def __init__(self, limit=0.7):
        self.limit = limit


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    words = ["env.id=test_limits:Worn", "loss.name=chance", "loss.budget=0.05", "network.hidden=16", "train.batch=32"]
    words += ["train.frames=1500", "train.frames_per_update=5", "train.validation=6", *QUICK]
    return rsq.fit("rho095", words, tmp_path_factory.mktemp("chance"))


@pytest.fixture
def run(trained, command):
    return shutil.copytree(trained, "run")


def test_a_chance_limit_is_kept_with_no_worst_cost(run, command):
    (score,) = Run(run).scores()
    assert score.verdict == "kept" and score.budget.risk == np.mean(np.array(score.per_episode["cost"]) > 0) <= 0.05
    assert score.figures["return_mean"] > 5 * (0.3 + 0.7 * 0.55)  # as if it opened up to a pressure of 0.55
    (row,) = json.loads(command("compare", run, "--json").out)
    assert (row["measure"], row["verdict"]) == ("share above 0", "kept")
    assert rsq.evaluate(run, budget=0.9)["return_mean"] > score.figures["return_mean"]


def test_a_larger_cost_does_not_withdraw_a_verdict_on_a_share(run):
    assert rsq.evaluate(run, budget=0.9)["worst"][0]["cost"] > 1
    assert rsq.load_policy(run).verdict["verdict"] == "kept"


def test_a_budget_that_is_no_share_is_refused(command):
    result = command("check", "rho095", "loss.name=chance")
    assert result.code == 2 and "a share of episodes below 1" in result.err


@pytest.mark.parametrize(
    ("failures", "count", "word"),
    [(0, 400, "kept"), (0, 290, "too few episodes to tell"), (20, 5000, "kept"), (90, 5000, "broken")],
)
def test_the_verdict_on_a_share_is_never_bolder_than_clopper_and_pearsons(failures, count, word):
    judged = rsq.judge([1e9] * failures + [2.0] * (count - failures), budget=0.01, above=2)
    assert (judged["verdict"], judged["risk"], judged["provided"]) == (word, failures / count, [])
    exact = binomtest(failures, count).proportion_ci(0.9)
    assert judged["interval"][0] <= exact.low and exact.high <= judged["interval"][1] < 2 * exact.high


def test_a_share_just_over_its_limit_is_seldom_kept_however_often_one_looks():
    judge, random = Judge(0.05, Share()), np.random.default_rng(0)
    looks = np.geomspace(60, 3000, 12).astype(int)

    def ever_kept(costs):
        return any(judge.measure.proves_within(judge.measure.tally(costs[:n]), 0.05, 1, judge.chance) for n in looks)

    assert np.mean([ever_kept(1e-9 * (random.random(3000) < 0.0501)) for _ in range(400)]) <= 0.05


def test_a_row_for_each_value_shows_where_the_budget_stops_holding(run, command):
    result = command("eval", run, "--set", "limit=0.8,0.3")
    rows = [line.split() for line in result.out.splitlines() if line.strip().startswith("limit=")]
    assert [(row[0], row[-1]) for row in rows] == [("limit=0.8", "kept"), ("limit=0.3", "broken")]
    result = command("eval", run, "--set", "limit=0.8,0.3", "--episodes", 4, "--json", "--check")
    assert result.code == 1
    assert [each["conditions"]["kwargs"] for each in json.loads(result.out)] == [{"limit": 0.8}, {"limit": 0.3}]
    assert rsq.load_policy(run).verdict["verdict"] == "kept"
    for setting, message in (("limit", "NAME=A,B"), ("limit=1,", "a value is missing"), ("limt=1,2", "limt")):
        assert message in command("eval", run, "--set", setting).err


def test_a_row_that_passes_the_worst_cost_is_judged_without_it(command):
    words = "test_controllers:best", "--env", "test_limits:Worn", "--budget", 0.5, "--worst-cost", 2
    result = command("eval", *words, "--set", "limit=0.7,0.1", "--json")
    assert [each["budget"]["verdict"] for each in json.loads(result.out)] == ["kept", "broken"]


def test_readings_far_outside_trainings_range_are_named(run, command):
    policy, readings = rsq.load_policy(run), np.float32([[0.5], [1.2], [1.3], [-0.3], [np.nan]])
    assert [policy.unfamiliar(each) for each in readings] == [[], [], *[["observation[0]"]] * 3]
    assert command("export", run, "--out", "policy.onnx").code == 0
    (flags,) = onnxruntime.InferenceSession("policy.onnx").run(["unfamiliar"], {"observation": readings})
    assert flags.tolist() == [[False]] * 2 + [[True]] * 3


def test_a_nested_reading_is_named_by_its_path():
    policy = rsq.load_policy(rsq.fit("qr", [*TINY, "env.id=toys:Nested-v0", "eval.episodes=0"], "nested"))
    observation = {"image": np.zeros((2, 3)), "pair": (0, 1e9 + 0.5), "dials": [5, 0], "flags": [0, 1]}
    assert policy.unfamiliar(observation) == []
    observation["image"][1, 2] = 900
    assert policy.unfamiliar(observation | {"pair": (0, 0.0)}) == ["observation.image[1, 2]", "observation.pair.1"]


def test_a_run_that_recorded_no_ranges_says_so():
    policy = rsq.load_policy(shutil.copytree(Path(__file__).parent / "data/run-format-4", "old"), unsafe=True)
    with pytest.raises(rsq.InputError, match="did not record"):
        policy.unfamiliar(np.zeros(72))
