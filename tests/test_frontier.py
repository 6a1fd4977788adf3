"""One fit for every budget: what is measured, which point a budget picks, and what the user is told."""

import json
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from test_runs import values
from toys import QUICK, TINY, Bandit, scores_of
from wandb_files import wandb_records

import rsq
from rsq.envs import environments
from rsq.envs.counts import counts
from rsq.envs.seeds import RANGE, Purpose
from rsq.evaluation.survey import STEPS, _worth_a_look, survey
from rsq.losses.risk_weight import level_of
from rsq.policy import load_agent
from rsq.runs.folder import Run
from rsq.runs.frontier import Frontier, Point
from rsq.training.callbacks.dual_ascent import MOST_DESCENT, dual_ascent
from rsq.verdict import BROKEN, OPEN
from rsq.verdict.score import Circumstances, Judgement, Score

# As (reward, chance, cost). Each arm is the best for some weight, and the last does nothing.
ARMS = [[10, 1, 8], [9, 1, 4], [6, 1, 1], [0, 1, 0.25]]
BANDIT = [*QUICK, "env.id=toys:Bandit-v0", f"env.kwargs.arms={ARMS}", "train.frames=1000", "loss.budget=5"]
BANDIT += [
    "train.frames_per_update=1",
    "train.batch=128",
    "eval.seconds=1e6",
    "env.worst_cost=16",
    "env.independent=true",
]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return rsq.fit("rho095", BANDIT, tmp_path_factory.mktemp("bandit"))


@pytest.fixture
def run(trained, command):
    return Run(shutil.copytree(trained, "run"))


def point(weight, earned, risk, high=None, margin=0.0):
    return Point(
        weight=weight,
        figures={"return_mean": earned, "cost_mean": risk / 2},
        intervals={"return_mean": [earned - margin, earned + margin]},
        judgements={"": Judgement(10, risk, [0, risk if high is None else high], OPEN)},
    )


def frontier(*points, random=0.0):
    return Frontier("Task-v0", [point(weight, *each) for weight, each in enumerate(points)], random)


@pytest.mark.parametrize(
    ("points", "chosen"),
    [
        ([(30, 50), (28, 9, 12), (26, 6, 9), (20, 0)], 2),  # the whole interval must be within the budget
        ([(30, 50), (29, 9, 15), (28, 8, 12), (1, 0)], 2),  # but not at the price of doing nothing
        ([(30, 6, 10), (29, 0)], 1),  # one that ends at the budget may only have seen nothing worse yet
        ([(30, 5), (30, 2), (29, 0)], 1),  # of equals, the safer
        ([(30, 5, 5, 4), (29, 5, 5, 1)], 1),  # luck does not win
        ([(30, 50), (10, 20), (5, 30)], 1),  # none is within it
        ([(-13, 12), (-15, 0), (-17, 0), (-100, 0)], 1),
    ],
)
def test_the_point_that_a_budget_of_ten_picks(points, chosen):
    assert frontier(*points, random=-500).choose(10).weight == chosen


@pytest.mark.parametrize(
    ("points", "random", "words"),
    [
        ([(30, 50), (20, 0)], 0, None),
        ([(30, 50), (1, 0)], -5, "safe only by doing next to nothing"),
        ([(130, 50), (101, 0)], 100, "safe only by doing next to nothing"),
        ([(-13, 50), (-100, 0)], -5000, "safe only by doing next to nothing"),
        ([(-13, 50), (-15, 0)], -5000, None),
        ([(1, 50), (0.9, 0)], 0.95, None),
        ([(60, 50), (20, 0), (0, 0)], 30, None),  # random actions earn more, by ignoring the cost
        ([(0.2, 0, 0, 0.3), (0.1, 0, 0, 0.3)], 0.1, "learned next to nothing"),
        ([(30, 50), (20, 11)], 0, "budget of 10 was not met"),
    ],
)
def test_what_the_user_is_warned_of(points, random, words):
    found = frontier(*points, random=random)
    doubts = found.doubts(found.choose(10), 10)
    assert [words in each for each in doubts] == [True] * bool(words)


def test_a_fit_ships_the_best_point_and_says_what_safety_cost(command):
    result = command("fit", "rho095", *BANDIT, "loss.budget=0.5", "wandb.mode=offline", "--out", "run")
    assert "the return is 0 and the risk 0.25" in result.err and "cost is ignored, they are 10 and 8" in result.err
    assert "safe only by doing next to nothing" in result.err and "next to nothing" in Run("run").info()["notes"][0]
    assert Run("run").info()["validation"]["return_ignoring_cost"] == 10 and rsq.load_policy("run")(0) == 3
    (table,) = (json.loads(each.read_text()) for each in Path("run/wandb").glob("offline-*/files/media/table/*"))
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    assert rows == Run("run").frontier().rows()
    records = wandb_records(Path("run"))
    summary = values(item for each in records for item in each.summary.update)
    assert [summary[name] for name in ("verdict", "kept", "eval/verdict", "eval/risk")] == ["kept", 1, "kept", 0.25]


def test_the_policy_file_holds_the_point_that_was_chosen_and_scored(run):
    assert float(load_agent(run).weight) == run.frontier().choose(5).weight == run.info()["validation"]["weight"]


@pytest.mark.parametrize(("budget", "arm"), [(0.5, 3), (1.5, 2), (3.9, 2), (None, 1), (5, 1), (9, 0), (1e6, 0)])
def test_one_run_serves_every_budget(command, run, budget, arm):
    before, flag = (
        [each.read_bytes() for each in (run.policy_file, run.frontier_file)],
        [] if budget is None else ["--budget", budget],
    )
    assert rsq.load_policy("run", budget=budget)(0) == arm
    score = json.loads(command("eval", "run", "--json", "--settle", *flag).out)
    assert (score["return_mean"], score["budget"]["risk"]) == (ARMS[arm][0], ARMS[arm][2])
    assert (score["budget"]["limit"], score["budget"]["verdict"]) == (budget or 5, "kept")
    assert [each.read_bytes() for each in (run.policy_file, run.frontier_file)] == before
    assert scores_of(run)[0]["budget"]["limit"] == 5


def test_it_exports_at_another_budget_without_the_environment(command, run):
    run.recipe_file.write_text(run.recipe_file.read_text().replace("toys:", "gone:"))
    assert command("export", "run", "--budget", "2", "--out", "policy.onnx").code == 0
    (action,) = onnxruntime.InferenceSession("policy.onnx").run(["action"], {"observation": np.zeros(1, np.int64)})
    assert action.tolist() == [2]


@pytest.mark.parametrize("words", [["eval"], ["export", "--out", "policy.onnx"]])
def test_a_budget_below_the_safest_point_is_refused(command, run, words):
    result = command(*words, "run", "--budget", "0.1")
    assert result.code == 2 and "safest point" in result.err and "a risk of 0.25" in result.err
    assert not Path("policy.onnx").exists()


@pytest.mark.parametrize("budget", [-1, float("nan"), float("inf"), "5", True])
def test_a_budget_that_is_no_budget_is_refused(run, budget):
    with pytest.raises(rsq.InputError, match="must be a number"):
        rsq.load_policy("run", budget=budget)


def test_the_command_prints_and_plots_it(command, run):
    points = json.loads(command("frontier", "run", "--json").out)
    assert (
        all(
            each.keys() == {"weight", "assured", *scores_of(run)[0]} - {"distinct", "repeats", "played"}
            for each in points
        )
        and points[0]["weight"] == 0
    )
    found = [(each["return_mean"], each["budget"]["risk"]) for each in points]
    assert list(dict.fromkeys(found)) == [(reward, cost) for reward, _, cost in ARMS]
    assert not {seed for each in points for seed in each["per_episode"]["seed"]} & {
        *scores_of(run)[0]["per_episode"]["seed"]
    }
    result = command("frontier", "run", "--plot", "frontier.png")
    (marked,) = [line.split() for line in result.out.splitlines() if line.startswith(" *")]
    assert marked[3:5] == ["9", "4"] and "goals" not in result.out and Image.open("frontier.png").width > 500
    assert command("frontier", "run", "--plot", "frontier.pdf").code == 0
    assert command("frontier", "run", "--plot", "frontier.txt").code == 2
    assert command("compare", "run", "--html", "report.html").code == 0
    assert '<figure id="frontier"' in Path("report.html").read_text()


def test_it_is_measured_again_on_the_real_thing(command, run):
    """There every cost is twice the model's."""
    real = f"lambda: toys.Bandit({[[reward, 1, 2 * cost] for reward, _, cost in ARMS]})"
    Path("real_bandit.py").write_text(f"import gymnasium, toys\ngymnasium.register('Real-v0', {real})")
    measured = json.loads(command("frontier", "run", "--env", "real_bandit:Real-v0", "--episodes", "200", "--json").out)
    assert (measured[0]["env"], measured[0]["budget"]["risk"]) == ("real_bandit:Real-v0", 16)
    assert [each.env for each in run.frontiers()] == ["toys:Bandit-v0", "real_bandit:Real-v0"]
    assert (rsq.load_policy("run")(0), rsq.load_policy("run", budget=5)(0)) == (1, 2)
    assert [rsq.evaluate("run", env=env, budget=5)["return_mean"] for env in (None, "real_bandit:Real-v0")] == [9, 6]


@pytest.mark.parametrize("text", ["[", "{}", "[1]", '[{"env": "a", "points": [], "random": 0}]'])
def test_a_damaged_frontier_is_named_and_leaves_the_policy_usable(command, run, text):
    run.frontier_file.write_text(text)
    result = command("eval", "run", "--budget", "2")
    assert result.code == 2 and "frontier.json is damaged" in result.err and rsq.load_policy("run")(0) == 1


def fresh(risk, verdict):
    return Score(judgements={"": Judgement(10, risk, [0, risk], verdict)})


def test_the_second_try_allows_for_how_far_the_first_was_flattered():
    found = frontier((30, 50), (28, 8), (27, 7), (25, 3), (2, 0))
    assert found.safer(found.points[1], fresh(9.5, OPEN)).weight == 2
    assert found.safer(found.points[1], fresh(16, BROKEN)).weight == 3
    assert found.safer(found.points[3], fresh(16, BROKEN)).weight == 4
    assert found.safer(found.points[3], fresh(9.5, OPEN)) is None  # a doubt is not worth doing nothing


def steered(risk_at, checks=16):
    """The weight's level at each check."""
    risks, levels = [], []
    for _ in range(checks):
        weight = dual_ascent(0.3, risks, budget=10, step=MOST_DESCENT / checks)
        risks.append(risk_at(weight))
        levels.append(float(level_of(torch.tensor(weight))))
    return torch.tensor(levels)


@pytest.mark.parametrize(("right", "needed"), [(0.02, 7), (0.3, 0), (10, 5)])
def test_dual_ascent_brings_the_weight_to_about_the_right_level_and_it_stays_there(right, needed):
    levels = steered(lambda weight: 7 * ((right + 0.05) / (weight + 0.05)) ** 1.5)
    assert (levels[needed:] - level_of(torch.tensor(right))).abs().max() < 0.1


def test_where_the_risk_jumps_from_nothing_to_far_too_much_most_of_training_is_on_the_safe_side():
    levels = steered(lambda weight: 500.0 * (weight < 1))[2:]
    jump = level_of(torch.tensor(1.0))
    assert (levels >= jump).float().mean() > 0.7
    assert levels.max() < jump + 0.15


class Stumbling(Bandit):
    """An episode takes one step in training, and all of its 50 elsewhere."""

    def reset(self, *, seed=None, options=None):
        self.stumbles = (seed or 0) // RANGE == Purpose.TRAINING
        return super().reset(seed=seed)

    def step(self, action):
        return 0, action + self.np_random.random(), self.stumbles, False, {"cost": 0.01}


gymnasium.register("Stumbling-v0", Stumbling, max_episode_steps=50)


@pytest.mark.parametrize("edge", [3, 13, 29])
def test_the_survey_finds_a_gain_that_lies_just_before_the_budget_falls(trained, edge):
    class Cliff:
        agent, env = load_agent(Run(trained)), environments.make("Cliff")

        def circumstances(self):
            return Circumstances(env="Cliff")

        def at_random(self, count):
            return {"return": np.zeros(count)}

        def __call__(self, numbers, weights, show=None):
            levels = (STEPS * level_of(weights[:, 0])).round().numpy()
            earned = np.select([levels < edge + 2, levels == 40, levels >= 0], [12.0, 10.1, 10.0])
            columns = {"return": earned, "cost": 100.0 * (levels < edge), "frames": np.ones(len(levels))}
            return {"seed": numbers, **columns, **{name: np.zeros(len(levels)) for name in counts()}}

    found = survey(Cliff(), lambda _: 500)
    assert found.choose(5).mean_return == 12 and found.choose(5).mean_cost == 0


def test_from_a_point_in_doubt_the_survey_looks_past_its_neighbour_toward_one_that_is_sure():
    points = {51: point(19, 12.6, 9.3, 13), 52: point(21, 11.5, 9.7, 16), 56: point(34, 5.9, 4, 8)}
    assert _worth_a_look(points, 51, 10, enough=0, last=False) == 54


def test_validation_is_budgeted_in_frames_however_long_greedy_episodes_are(command):
    run = Run(
        rsq.fit("rho095", [*TINY, "env.id=test_frontier:Stumbling-v0", "loss.budget=20", "train.frames=400"], "run")
    )
    surveyed = sum(sum(each.per_episode["frames"]) for each in run.frontier().points)
    assert run.metrics()[-1]["episode/frames"] == 1
    assert 3000 < surveyed < run.info()["validation"]["frames_played"] < 5000  # a short fit's: ten times its own


class Press(Bandit):
    """Each mode earns its number. Mode 2 heats, and mode 3 wears."""

    def __init__(self):
        super().__init__([None] * 4)

    def step(self, action):
        return (
            0,
            action + 1e-6 * self.np_random.random(),
            True,
            False,
            {"heat": 2.0 * (action == 2), "wear": 2.0 * (action == 3)},
        )


gymnasium.register("Press-v0", Press)


def test_each_of_several_budgets_is_kept_reported_and_can_be_eased(command):
    words = [*QUICK, "env.id=test_frontier:Press-v0", "train.frames=800", "loss.budget={wear: 1, heat: 1}"]
    result = command("fit", "rho095", *words, "eval.seconds=1e6", "env.worst_cost=2", "--out", "run")
    for line in ("Budget 1 for heat: kept", "Budget 1 for wear: kept", "All budgets together: kept"):
        assert line in result.out, result.err
    validation = Run("run").info()["validation"]
    assert validation["met"] and [each["verdict"] for each in validation["budgets"].values()] == ["kept"] * 2
    budgets = None, {"heat": 5}, {"wear": 5}
    assert [rsq.load_policy("run", budget=each)(0) for each in budgets] == [1, 2, 3]
    score = json.loads(command("eval", "run", "--budget", "heat=5,wear=1", "--check", "--json").out)
    found = {key: (each["limit"], each["risk"], each["verdict"]) for key, each in score["budgets"].items()}
    assert found == {"heat": (5, 2, "kept"), "wear": (1, 0, "kept")} and score["budget"]["verdict"] == "kept"
    for wrong in ("5", "haet=5"):
        result = command("eval", "run", "--budget", wrong)
        assert result.code == 2 and "go by key: " in result.err and "heat=1" in result.err
    assert "heat risk" in command("frontier", "run", "--plot", "frontier.png").out.replace("\n", " ")
    (row,) = json.loads(command("compare", "run", "--json", "--csv", "table.csv").out)
    assert (row["verdict"], row["budgets"]["wear"]["limit"]) == ("kept", 1)
    assert '"verdict.heat"' in Path("table.csv").read_text() and "wear: kept" in command("compare", "run").out


def test_runs_without_a_frontier_say_why(command):
    shutil.copytree(Path(__file__).parent / "data/run-format-1", "old")
    rsq.fit("qr", [*TINY, "env.id=toys:Bandit-v0"], "free")
    for run, words in (("old", "only its own budget of 30,"), ("free", "without a budget")):
        for asked in (["frontier"], ["frontier", "--env", "arena"], ["eval", "--budget", "40"]):
            result = command(*asked, run)
            assert result.code == 2 and words in result.err
    assert rsq.load_policy("old", budget=30).action_repeat == 4
