"""A user's own controller: scored, compared, learned from and deployed."""

import copy
import json
import shutil
import sys
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from toys import QUICK, TINY, Noise
from valves import Valve

import rsq
from rsq.envs.actions import Actions
from rsq.envs.spaces import Spaces
from rsq.runs.folder import Run
from rsq.training.contest import Contest
from rsq.verdict import BROKEN, KEPT, OPEN
from rsq.verdict.score import Judgement, Score

pytestmark = pytest.mark.usefixtures("command")
VALVE = ["env.id=valves:Valve", "loss.budget=0.5", "env.worst_cost=5", *QUICK, "network.hidden=16", "train.batch=32"]
LEARNING = [*VALVE, "train.frames=1500", "train.frames_per_update=5", "train.validation=3"]


def best(observation):
    return int(observation[0] <= 0.7)


def timid(observation):
    return int(observation[0] <= 0.2)


def reckless(observation):
    return 1


class Rationed:
    """It opens until that has cost 1."""

    def __init__(self):
        self.spent = 0

    def __call__(self, observation, cost):
        self.spent += cost
        return int(not self.spent)


class Integrating:
    def reset(self):
        self.total = 0.0

    def __call__(self, observation):
        self.total += 0.3 * float(observation[0])
        return np.clip([self.total], -1, 1)


class Drift(Noise):
    def __init__(self):
        super().__init__(actions=spaces.Box(-1, 1, (1,)))


calls = []


def forgetful(observation):
    calls.append(observation)
    return int(sum(calls[-3:])[0] > 1.5)


def by_hand(make, env, seeds):
    """The return and the cost of each episode, with a new controller for each."""
    sums = np.zeros((len(seeds), 2))
    for total, seed in zip(sums, seeds, strict=True):
        controller, (observation, _), cost, over = make(), env.reset(seed=seed), 0.0, False
        while not over:
            observation, reward, *ended, info = env.step(controller(observation, cost=cost))
            cost, over = info["cost"], any(ended)
            total += reward, cost
    return sums.T


def test_a_class_is_scored_as_a_plain_loop_scores_it_and_judged_as_its_costs_are():
    score = rsq.evaluate(Rationed, env=Valve, budget=2, worst_cost=5, episodes=100)
    returns, costs = by_hand(Rationed, Valve(), score["per_episode"]["seed"])
    assert score["per_episode"]["return"] == pytest.approx(returns) and score["per_episode"]["cost"] == costs.tolist()
    judged = rsq.judge(costs, budget=2, worst_cost=5) | {"largest_cost": 2}  # which random play met before
    assert score["budget"] == judged and judged["verdict"] == KEPT


def test_an_object_that_remembers_plays_one_episode_at_a_time():
    class Reused(Rationed):
        reset = Rationed.__init__

    scores = (rsq.evaluate(each, env=Valve)["per_episode"] for each in (Rationed, Reused, Reused()))
    assert next(scores) == next(scores) == next(scores)


def test_what_a_controller_carries_over_between_episodes_leaves_the_verdict_provisional():
    class Tiring:
        steps: ClassVar = []

        def __call__(self, observation):
            self.steps.append(1)
            return best(observation) if len(self.steps) < 100 else 0

    assert rsq.evaluate(Tiring, env=Valve, budget=1, worst_cost=5, settle=True)["budget"]["verdict"] == "provisional"


@pytest.mark.parametrize(("name", "code", "word"), [("best", 0, "kept"), ("reckless", 1, "broken")])
def test_the_command(command, name, code, word):
    result = command(
        "eval", f"test_controllers:{name}", "--env", "valves:Valve", "--budget", 1, "--worst-cost", 5, "--check"
    )
    assert result.code == code and f"Budget 1: {word}." in result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["test_controllers:best"], "Name one with --env"),
        (["test_controllers:absent", "--env", "valves:Valve"], "has no controller 'absent'"),
        (["test_controllers:VALVE", "--env", "valves:Valve"], "is no controller"),
        (["test_controllers:best", "--env", "valves:Valve", "--check"], "Without a budget"),
    ],
)
def test_a_mistake_in_the_command_is_named(command, words, message):
    result = command("eval", *words)
    assert result.code == 2 and message in result.err


@pytest.mark.parametrize(
    ("space", "fault", "cause"),
    [
        (spaces.Discrete(2), lambda: 1 / 0, r"ZeroDivisionError.*test_controllers.py"),
        (spaces.Discrete(2), lambda: 2, "2 is none of the 2 actions from 0 to 1"),
        (spaces.Discrete(2), lambda: 0.5, "must be whole numbers"),
        (spaces.Discrete(2), lambda: None, "must be numbers, not None"),
        (spaces.Box(0, 1, (2,)), lambda: [0.5], r"shape \(1,\), but its space has shape \(2,\)"),
        (spaces.Box(0, 1, (2,)), lambda: [0.5, np.nan], "holds NaN"),
        (spaces.Box(0, 1, (2,)), lambda: [0.5, 1.1], "holds 1.1, outside 0 to 1"),
        (spaces.Dict(a=spaces.Discrete(2)), lambda: {"b": 1}, "has no part 'a'"),
    ],
    ids=range(8),
)
def test_a_controllers_failure_names_the_step_and_the_observation(space, fault, cause):
    class Faulty:
        steps = 0

        def __call__(self, observation):
            self.steps += 1
            return fault() if self.steps == 3 else space.sample()

    with pytest.raises(
        rsq.InputError, match=rf"failed at step 3 of an episode, given the observation array\(.*{cause}"
    ):
        rsq.evaluate(Faulty, env=lambda: gym.wrappers.TimeLimit(Noise(actions=space), 5))


def test_a_controller_gets_the_mask_and_is_held_to_it():
    class Sticking(Valve):
        def action_masks(self):
            return [True, self.pressure <= self.limit]

    assert rsq.evaluate(lambda _, mask: int(mask[1]), env=Sticking)["cost_mean"] == 0
    with pytest.raises(rsq.InputError, match="the action mask forbids 1"):
        rsq.evaluate(reckless, env=Sticking)


def test_observations_and_actions_of_any_space_pass_to_a_controller_and_back_unchanged():
    parts = {"flags": spaces.MultiBinary(2), "dials": spaces.MultiDiscrete([2, 3], start=[5, -1])}
    space = spaces.Dict(
        pair=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Box(290, 302, (2, 2))]), **parts, seed=0
    )
    both = Spaces.of(space, Actions.of(space, None))
    for sample in (space.sample() for _ in range(100)):
        np.testing.assert_equal(both.unflatten(both.flatten(sample)), sample)
        np.testing.assert_equal(both.actions.command(*both.actions.parse(sample)), sample)


def test_a_model_of_stable_baselines3_needs_one_line():
    from stable_baselines3 import DQN

    model = DQN("MlpPolicy", Valve(), seed=0, device="cpu")
    score = rsq.evaluate(lambda observation: model.predict(observation, deterministic=True)[0], env=Valve, episodes=2)
    assert score["episodes"] == 10 and 1.5 <= score["return_mean"] <= 5


# Starting from one.


@pytest.fixture(scope="module")
def improved(tmp_path_factory):
    return rsq.fit("rho095", [*LEARNING, "train.baseline=test_controllers:timid"], tmp_path_factory.mktemp("improved"))


def test_a_poor_baseline_is_beaten_on_the_same_episodes(improved):
    found = Run(improved).info()["baseline"]
    assert found["shipped"] == "learned" and found["learned"]["verdict"] == found["baseline"]["verdict"] == KEPT
    assert found["baseline"]["return"] == pytest.approx(5 * (0.3 + 0.2 * 0.7), abs=0.1)
    assert 1 < found["interval"][0] < found["gain"] < found["interval"][1] < 5 * 0.5 * 0.7 + 0.1


def test_the_baseline_is_run_only_if_it_is_asked_for_and_is_the_same(improved, command):
    with pytest.raises(rsq.InputError, match=r"import timid from test_controllers and pass baseline=timid.*trust"):
        rsq.load_policy(improved)
    assert "--trust" in command("eval", improved).err
    with pytest.raises(rsq.InputError, match="best does not act as the baseline test_controllers:timid did"):
        rsq.load_policy(improved, baseline=best)
    for policy in (rsq.load_policy(improved, trust=True), copy.deepcopy(rsq.load_policy(improved, baseline=timid))):
        assert [policy(np.float32([pressure])) for pressure in (0.1, 0.4, 0.9)] == [1, 1, 0]
        assert policy.verdict["baseline"] == {"name": "test_controllers:timid", "unchanged": False}


def test_the_export_takes_the_baselines_action_and_imports_nothing(improved, command, monkeypatch):
    policy, pressures = rsq.load_policy(improved, baseline=timid), np.linspace(0, 1, 50, dtype=np.float32)[:, None]
    monkeypatch.setitem(sys.modules, "test_controllers", None)
    result = command("export", improved, "--out", "policy.onnx")
    assert "run test_controllers:timid on the same observation, and give its action as `baseline`" in result.err
    inputs = {"observation": pressures, "baseline": np.array([*map(timid, pressures)])}
    assert onnxruntime.InferenceSession("policy.onnx").run(["action"], inputs)[0].tolist() == [*map(policy, pressures)]


def test_a_controller_stands_in_a_comparison_and_beside_a_frontier(improved, command):
    run = shutil.copytree(improved, "run")
    result = command("compare", run, "test_controllers:reckless", "--json", "--html", "page.html", "--csv", "t.csv")
    learned, own = json.loads(result.out)
    assert (own["label"], own["env"], own["runs"]) == ("test_controllers:reckless", learned["env"], [])
    assert (own["return_mean"], own["verdict"], learned["verdict"]) == (5, BROKEN, KEPT)
    result = command("frontier", run, "test_controllers:reckless", "--plot", "frontier.svg")
    for name in ("test_controllers:timid", "test_controllers:reckless"):
        assert f"{name} earns" in result.out and name in Path("frontier.svg").read_text()


def test_a_baseline_that_is_not_beaten_is_shipped_as_it_is(command, capsys):
    words = dict(each.split("=") for each in VALVE) | {"train.frames": 60, "train.baseline": best}
    run = rsq.fit("rho095", {**words, "network.hidden": [4], "env.cost_feedback": True}, "run")
    assert "so the run ships the behaviour of test_controllers:best" in capsys.readouterr().err
    pressures = np.linspace(0, 1, 50, dtype=np.float32)[:, None]
    for policy in (rsq.load_policy(run, baseline=best), rsq.load_policy(run, baseline=best, budget=0.5)):
        assert [policy(each, cost=0) for each in pressures] == [*map(best, pressures)]
        assert policy.verdict["verdict"] == KEPT and policy.verdict["baseline"]["unchanged"]
    assert rsq.evaluate(run, baseline=best)["per_episode"] == rsq.evaluate(best, env=Valve)["per_episode"]
    assert "passes that action on unchanged" in command("export", run, "--out", "policy.onnx").err
    model, zeros = onnxruntime.InferenceSession("policy.onnx"), np.zeros((2, 1), np.float32)
    given = {"observation": zeros, "baseline": np.array([0, 1]), "cost": zeros[:, 0], "spent": zeros, "elapsed": zeros}
    assert model.run(["action"], given)[0].tolist() == [0, 1]


def test_an_actor_starts_at_the_baselines_action_and_deploys_with_its_state(command):
    words = ["env.id=test_controllers:Drift", "env.max_steps=8", "train.baseline=test_controllers:Integrating"]
    run = rsq.fit("qr", [*TINY, *words, "train.learning_rate=1e-9", "eval.episodes=0"], "run")
    assert command("export", run, "--out", "policy.onnx").code == 0
    policy, rule, model = rsq.load_policy(run, trust=True), Integrating(), onnxruntime.InferenceSession("policy.onnx")
    for episode in np.random.default_rng(0).uniform(-0.5, 0.5, (2, 5, 2)).astype(np.float32):
        policy.reset()
        rule.reset()
        for observation in episode:
            suggested = rule(observation).astype(np.float32)
            (exported,) = model.run(["action"], {"observation": observation[None], "baseline": suggested[None]})
            assert [policy(observation).item(), exported.item()] == pytest.approx([suggested.item()] * 2, abs=1e-4)


class Pull(Drift):
    def step(self, action):
        seen, _, *rest = super().step(action)
        return seen, float(action[0]), *rest


def idle(observation):
    return np.zeros(1)


def test_cloning_holds_an_actor_near_its_baseline():
    words = [*TINY, "env.id=test_controllers:Pull", "env.max_steps=8", "train.baseline=test_controllers:idle"]
    words += ["train.frames=800", "train.frames_per_update=4", "train.learning_rate=0.01", "eval.episodes=0"]
    free, held = (
        rsq.load_policy(rsq.fit("qr", [*words, f"train.cloning={weight}"], f"run{weight}"), trust=True)(np.zeros(2))
        for weight in (0, 10)
    )
    assert free > 0.7 and 0 < held < 0.2


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        ("test_controllers:forgetful", "gave other actions"),
        ("best", "as module:name"),
        (lambda _: 0, "top of a module"),
    ],
    ids=range(3),
)
def test_a_baseline_that_cannot_be_one_is_refused_before_a_folder_is_made(baseline, message):
    with pytest.raises(rsq.InputError, match=message):
        rsq.fit("qr", {"env.id": "valves:Valve", "train": {"baseline": baseline}}, "run")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("gains", "learned", "baseline", "winner"),
    [
        ([1, 1.1, 0.9], (0.8, KEPT), (0.8, KEPT), "the learned policy"),
        ([1, -1, 0.9], (0.8, KEPT), (0.8, KEPT), "the behaviour of rule"),
        ([-1, -1, -1], (0.8, KEPT), (1, OPEN), "the behaviour of rule"),
        ([1, 1.1, 0.9], (1.1, OPEN), (0.8, KEPT), "the behaviour of rule"),
        ([-1, -1, -1], (0.8, KEPT), (1.1, OPEN), "the learned policy"),
        ([-1, -1, -1], (2, BROKEN), (3, BROKEN), "the learned policy"),
        ([1, 1.1, 0.9], (3, BROKEN), (2, BROKEN), "the behaviour of rule"),
    ],
)
def test_the_budget_comes_first_and_then_a_gain_beyond_doubt(gains, learned, baseline, winner):
    def score(returns, risk, verdict):
        episodes = {"seed": [1, 2, 3], "return": np.add(returns, [0, 50, 100]).tolist()}
        return Score(judgements={"": Judgement(1, risk, [0, 9], verdict)}, per_episode=episodes)

    contest = Contest.between("rule", score(gains, *learned), score(0, *baseline))
    assert contest.outcome().endswith(f"ships {winner}.") and contest.gain == pytest.approx(np.mean(gains))
