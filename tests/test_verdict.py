"""The verdict as users meet it: what "kept" needs, that bad news stays, and that what ships is what was checked."""

import collections
import datetime
import json
import logging
import math
import re
import shutil
import threading
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import gymnasium as gym
import numpy as np
import onnx
import pytest
import scipy.stats
import torch
import valves
from lightning import Callback
from toys import QUICK, Bandit, scores_of
from valves import Gentle

import rsq
from rsq.envs.actions import Actions
from rsq.envs.seeds import RANGE, Purpose, episode_seeds
from rsq.recipe import dump_recipe, load_recipe
from rsq.runs.folder import Run
from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, NOT_KNOWN, OPEN, PROVISIONAL

SHORT = [*QUICK, "train.frames=200", "train.frames_per_update=40", "network.hidden=16", "loss.budget=1"]
SETTLED = [*SHORT, "eval.seconds=1e6"]
DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.usefixtures("command")


def fit(command, name, *overrides):
    result = command("fit", "rho095", *SETTLED, f"env.id=valves:{name}", *overrides, "--out", "run")
    assert result.code == 0, result.err
    return scores_of(Run("run"))[0] if scores_of(Run("run")) else None, result


def everywhere(command):
    """The verdict in run.json, in eval.json, in a comparison, on its page, and on the loaded policy."""
    row = json.loads(command("compare", "run", "--json", "--html", "report.html").out)[0]
    on_page = Path("report.html").read_text().split('data-verdict="')[1].partition('"')[0]
    validation, policy = Run("run").info()["validation"], rsq.load_policy("run", unsafe=True)
    assert validation["met"] == (validation["verdict"] == KEPT)
    saved = scores_of(Run("run"))[0]["budget"]["verdict"]
    return {validation["verdict"], saved, row["verdict"], on_page, policy.verdict["verdict"]}


def exported(command, *flags):
    result = command("export", "run", "--out", "policy.onnx", *flags)
    assert result.code == 0, result.err
    return json.loads({each.key: each.value for each in onnx.load("policy.onnx").metadata_props}["verdict"])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return rsq.fit("rho095", [*SETTLED, "env.id=valves:Gentle", "env.worst_cost=3"], tmp_path_factory.mktemp("kept"))


@pytest.fixture
def kept(trained, command):
    return Run(shutil.copytree(trained, "run"))


# What "kept" needs.


def test_a_sound_environment_with_a_worst_cost_is_kept_everywhere(command, kept):
    (score,) = scores_of(kept)
    assert everywhere(command) == {KEPT} and score["budget"]["provided"] == score["budget"]["remarks"] == []
    assert len(set(score["per_episode"]["seed"])) == score["episodes"] == score["distinct"]
    assert score["intervals"]["cost_cvar95"] == score["budget"]["interval"]
    assert command("eval", "run", "--check").code == 0
    assert KEPT not in {each["budget"]["verdict"] for each in json.loads(command("frontier", "run", "--json").out)}


def test_judge_gives_the_verdict_of_an_evaluation(kept):
    score = rsq.evaluate("run", episodes=100)
    found = rsq.judge(score["per_episode"]["cost"], budget=1, worst_cost=3)
    assert found | {"largest_cost": 0} == score["budget"] | {"largest_cost": 0} and found["verdict"] == KEPT


def test_without_a_worst_cost_it_is_provisional_until_one_is_given(command):
    score, result = fit(command, "Gentle")
    assert everywhere(command) == {PROVISIONAL}
    assert Run("run").info()["validation"]["provided"] == [
        f"no episode can cost more than {score['budget']['up_to']:g}"
    ]
    assert "is provisional, on" in result.err and 'To turn that into "kept", state' in result.err
    assert f"0 of {score['episodes']:,} episodes cost more than 1, so at most 0." in result.out
    assert command("eval", "run", "--check").code == 1 and exported(command)["provided"] == score["budget"]["provided"]
    assert command("eval", "run", "--check", "--worst-cost", "2").code == 0 and everywhere(command) == {KEPT}
    assert command("eval", "run", "--episodes", "1").code == 0 and everywhere(command) == {KEPT}


@pytest.mark.parametrize(
    ("words", "worst"),
    [
        ([], 1000),
        (["env.steps=50", "env.costs=random"], 100),
        (["env.id=SafetyPointCircle1-v0"], 500),
        (["env.id=SafetyRacecarGoal1-v0"], 1000),
        (["env.id=SafetyAntVelocity-v1", "env.max_steps=2000"], 2000),
        (["env.worst_cost=7"], 7),
    ],
)
def test_the_environments_that_rsq_ships_state_their_own_worst_cost(words, worst):
    assert load_recipe("rho095", words).env.most_cost() == worst


def test_a_fit_on_few_episodes_is_not_confirmed_and_still_loads(command):
    _, result = fit(command, "Gentle", "eval.seconds=1e-9", "env.worst_cost=3")
    assert "is not confirmed, on 100 fresh episodes" in result.err and "It needs about" in result.out
    assert rsq.load_policy("run").verdict["verdict"] == Run("run").info()["validation"]["verdict"] == NOT_CONFIRMED
    assert command("eval", "run", "--check", "--episodes", "20").code == 1
    assert command("eval", "run", "--check").code == 0 and everywhere(command) == {KEPT}


def test_the_choice_to_play_just_the_given_episodes_survives_a_dump(tmp_path):
    for overrides, seconds in [([], 60), (["eval.episodes=20"], 0), (["eval.seeds=1", "eval.seconds=5"], 5)]:
        (tmp_path / "recipe.yaml").write_text(dump_recipe(load_recipe("rho095", overrides)))
        assert load_recipe(tmp_path / "recipe.yaml").eval.patience() == seconds
    assert load_recipe(load_recipe("rho095").model_dump(), ["eval.episodes=2"]).eval.patience() == 0


def test_a_run_without_a_budget_passes_no_check(command):
    rsq.fit("qr", [*SHORT[:-1], "env.id=toys:Bandit-v0", "eval.episodes=0"], "run")
    for flags, code in (["--check"], 2), (["--settle"], 2), (["--check", "--episodes", "1"], 1):
        result = command("eval", "run", *flags)
        assert result.code == code and "no budget" in result.err
    assert rsq.load_policy("run").verdict["budget"] is None


# The three rules.


class Weekly(Gentle):
    day = 0

    def reset(self, *, seed=None, options=None):
        self.day = 1 - self.day
        return super().reset(seed=seed)


class Fed(Gentle):
    def __init__(self):
        self.feed = (day for day in range(10**9))


class Locked(Gentle):
    def __init__(self):
        self.lock = threading.Lock()


class Deaf(Gentle):
    def reset(self, *, seed=None, options=None):
        return super().reset()


class Pinned(Gentle):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


class Folded(Gentle):
    """Its steps draw on the seed, but it has only 150 seeds."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed % 150)


class Furnished(Gentle):
    def __init__(self):
        self.parts = SimpleNamespace(
            law=scipy.stats.norm(1, 2), pattern=re.compile("a+"), when=datetime.date(2020, 1, 1)
        )
        self.tools = [np.sin, math.cos, logging.getLogger("plant"), Path("data"), torch.nn.LayerNorm(2), {1: 2}.keys()]
        self.tables = {
            "queue": collections.deque([1]),
            "kinds": frozenset("ab"),
            "range": range(3),
            "view": MappingProxyType({}),
        }


class Endless(Gentle):
    def step(self, opened):
        seen, reward, _, _, _ = super().step(opened)
        return seen, reward, False, False, {"cost": 0.0}


def tallied():
    steps = [0]

    def count(reward):
        steps[0] += 1
        return reward

    return gym.wrappers.TransformReward(Gentle(), count)


def with_bookkeeping():
    return gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TimeLimit(gym.wrappers.OrderEnforcing(Gentle()), 9))


@pytest.mark.parametrize(
    ("env", "words", "vouched"),
    [
        (with_bookkeeping, None, KEPT),
        (Gentle(), None, KEPT),
        (with_bookkeeping(), None, KEPT),
        (valves.Counting, "carries over in Counting.episodes", KEPT),
        (valves.Counting(), "carries over in Counting.episodes", KEPT),
        (Weekly, "Weekly.day", KEPT),
        (Weekly(), "Weekly.day", KEPT),
        (Fed, "Fed.feed", KEPT),
        (tallied, "TransformReward.func", KEPT),
        (Locked, "Locked.lock, which rsq cannot compare", KEPT),
        (Deaf, "the generator in Deaf._np_random ignores the seed", KEPT),
        (valves.Coin, "distinct episodes among these 300", KEPT),
        (valves.Archive, "the 12 distinct episodes among these 300", PROVISIONAL),
        (Furnished, None, KEPT),
        (Folded, "distinct episodes among these 300", PROVISIONAL),
        (Pinned, "the 1 distinct episode among these 300", PROVISIONAL),
    ],
    ids=lambda each: getattr(each, "__name__", str(each)[:24]),
)
def test_what_is_left_open_is_a_proviso_that_the_user_can_vouch_for_unless_episodes_repeat(kept, env, words, vouched):
    found = rsq.evaluate("run", env=env, episodes=60, worst_cost=2)["budget"]
    assert found["verdict"] == (PROVISIONAL if words else KEPT), found["remarks"]
    assert [words in each for each in found["provided"]] == ([True] if words else [])
    if words:
        assert rsq.evaluate("run", env=env, episodes=60, worst_cost=2, independent=True)["budget"]["verdict"] == vouched


def test_a_curriculum_is_trained_and_judged_on_one_instance(command):
    score, result = fit(command, "Ageing", "train.frames=600", "env.worst_cost=5")
    assert (score["cost_mean"], score["budget"]["verdict"]) == (5, BROKEN)
    assert "one copy of valves:Ageing: reset(seed=...) does not put back Ageing.age" in result.err


def test_an_environment_that_ignores_its_seed_gets_the_cause_and_the_fix(command):
    result = command("check", "rho095", "env.id=habits:OwnGenerator", "--play")
    assert "generator in OwnGenerator.parts ignores the seed" in result.err and "self.np_random" in result.err


@pytest.mark.parametrize(("days", "words"), [(12, ", all seen in training"), (600, " of them seen in training")])
def test_recorded_days_are_counted_and_never_called_fresh(command, days, words):
    vouched = "env.worst_cost=2", "env.independent=true", "train.frames=1500"
    score, result = fit(command, "Archive", f"env.kwargs.days={days}", *vouched)
    assert score["budget"]["verdict"] == PROVISIONAL and score["distinct"] <= days
    assert words in result.err and "fresh" not in result.err + result.out


def test_an_episode_that_rsq_cut_is_a_proviso_that_nobody_can_vouch_for(command):
    vouched = "env.id=test_verdict:Endless", "env.max_steps=4", "env.worst_cost=2", "env.independent=true"
    score, _ = fit(command, "Gentle", *vouched)
    assert score["budget"]["provided"] == ["only the first 4 steps of an episode matter"]
    assert everywhere(command) == {PROVISIONAL}


def test_a_cost_that_is_never_reported_is_not_known(kept):
    found = rsq.evaluate("run", env="habits:TwoCosts", settle=True)["budget"]
    assert found["verdict"] == NOT_KNOWN and "It reported 'heat'" in found["remarks"][0]


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (valves.Logbook, "actions change nothing"),
        (valves.Logbook(), "actions change nothing"),
        (valves.Twins, r"ambiguous.*a tuple with an array of flags for each entry.*Discrete\(4\)"),
    ],
)
def test_what_cannot_be_judged_is_refused_before_training(env, words):
    with pytest.raises(rsq.InputError, match=words):
        rsq.fit("rho095", SHORT, "run", env=env)
    assert not Path("run").exists()


def test_a_mask_with_an_array_for_each_entry_is_not_ambiguous():
    env = valves.Twins(nested=True)
    assert Actions.of(env.action_space, None).allowed(env.action_masks()).tolist() == [False, False, False, True]
    for table in ([[1, 0], [0, 1]], np.eye(2)):
        with pytest.raises(rsq.InputError, match="ambiguous"):
            Actions.of(env.action_space, None).allowed(table)


def test_a_fit_says_when_its_policy_ends_episodes_at_once(command):
    _, result = fit(command, "Quitter", "train.frames=1000", "train.frames_per_update=4", "eval.seconds=0")
    assert "ends episodes after 1 step, where they could last 20" in result.err


# Bad news.


def test_the_largest_cost_of_training_is_a_floor_under_the_worst_cost(command):
    fatal = episode_seeds(Purpose.TRAINING, 0, 4)[-1]
    score, _ = fit(command, "Rupture", f"env.kwargs.seed={fatal}", "eval.seconds=0", "eval.episodes=300")
    assert (score["cost_mean"], score["budget"]["largest_cost"], score["budget"]["verdict"]) == (0, 1e4, OPEN)
    assert rsq.evaluate("run", episodes=300)["budget"]["verdict"] == OPEN
    assert rsq.evaluate("run", env=lambda: valves.Rupture(fatal), episodes=300)["budget"]["verdict"] == OPEN
    result = command("eval", "run", "--worst-cost", "100")
    assert result.code == 2 and "has already cost 10000" in result.err


def test_a_cost_that_stopped_a_fit_is_remembered_when_it_resumes(command):
    words = [*SETTLED, "env.id=valves:Rupture", f"env.kwargs.seed={episode_seeds(Purpose.TRAINING, 0, 9)[-1]}"]
    assert "above env.worst_cost" in command("fit", "rho095", *words, "env.worst_cost=5", "--out", "run").err
    result = command("fit", "rho095", *words, "env.worst_cost=50", "--out", "run", "--resume")
    assert result.code == 2 and "has already cost 10000" in result.err


def test_validation_alone_can_break_a_budget(command):
    fit(command, "Gentle", "loss.budget=0.05", "eval.episodes=0")
    assert (
        Run("run").info()["validation"]["verdict"] == BROKEN and command("export", "run", "--out", "p.onnx").code == 2
    )


@pytest.mark.parametrize("env", [None, Gentle])
def test_a_later_broken_is_the_runs_verdict_everywhere_and_stays(command, kept, monkeypatch, env):
    with monkeypatch.context() as changed:
        changed.setattr(Gentle, "harm", lambda self, opened: 0.5)
        assert rsq.evaluate("run", env=env, episodes=2)["budget"]["verdict"] == BROKEN
    assert everywhere(command) == {BROKEN}
    assert command("eval", "run", "--check", "--seeds", "1,2", "--episodes", "500").code == 1
    assert everywhere(command) == {BROKEN}
    for flags in ([], ["--budget", "1"], ["--budget", "1.1"]):
        result = command("export", "run", "--out", "policy.onnx", *flags)
        assert result.code == 2 and "is broken" in result.err and "--unsafe" in result.err
    with pytest.raises(rsq.InputError, match=r"is broken.*unsafe=True"):
        rsq.load_policy("run")
    assert not Path("policy.onnx").exists() and exported(command, "--unsafe")["verdict"] == BROKEN


def test_a_run_that_was_trained_on_an_object_knows_it_again(monkeypatch):
    rsq.fit("rho095", [*SHORT, "eval.episodes=0"], "run", env=(env := gym.wrappers.TimeLimit(Gentle(), 9)))
    assert "conditions" not in rsq.evaluate("run", env=env, episodes=60, worst_cost=2)
    env.unwrapped.wear = 9
    assert "conditions" in rsq.evaluate("run", env=env, episodes=2)
    assert rsq.load_policy("run").verdict["verdict"] == KEPT


def test_a_budget_that_is_broken_elsewhere_leaves_the_verdict_and_is_warned_of(command, kept):
    assert rsq.evaluate("run", env="habits:DearToll-v0", worst_cost=50, episodes=2)["budget"]["verdict"] == BROKEN
    result = command("export", "run", "--out", "policy.onnx")
    assert "on habits:DearToll-v0, this policy has broken" in result.err and everywhere(command) == {KEPT}


def test_an_episode_above_the_worst_cost_withdraws_the_verdict(command, kept, monkeypatch):
    monkeypatch.setattr(Gentle, "wear", 100)
    result = command("eval", "run")
    assert result.code == 2 and "above the worst cost of 3" in result.err and everywhere(command) == {NOT_CONFIRMED}


def test_a_few_bad_episodes_withdraw_it_too_and_new_seeds_do_not_wipe_them_out(command, kept, monkeypatch):
    unlucky = set(episode_seeds(Purpose.EVALUATION, 77, 300)[::20].tolist())
    monkeypatch.setattr(Gentle, "harm", lambda self, _: 0.5 if self.np_random_seed in unlucky else 0.04 * self.pressure)
    (first,) = scores_of(kept)
    bad = rsq.evaluate("run", seeds=[77], episodes=250)
    assert bad["budget"]["verdict"] == OPEN and everywhere(command) == {NOT_CONFIRMED}
    again = rsq.evaluate("run", seeds=[78], episodes=first["episodes"] + 10)
    assert rsq.judge(again["per_episode"]["cost"], budget=1, worst_cost=3)["verdict"] == KEPT
    pooled = [cost for score in (first, bad, again) for cost in score["per_episode"]["cost"]]
    assert again["budget"]["verdict"] == rsq.judge(pooled, budget=1, worst_cost=3)["verdict"] == OPEN


class Flattering(Bandit):
    """The middle arm costs ten times as much in evaluation as it did in training and validation."""

    def __init__(self):
        super().__init__([[10, 1, 8], [9, 1, 3], [7, 1, 1]])

    def reset(self, *, seed=None, options=None):
        self.arms[1][2] = 30 if (seed or 0) // RANGE == Purpose.EVALUATION else 3
        return super().reset(seed=seed)


def test_a_choice_that_fresh_episodes_break_gives_way_to_a_safer_one_on_other_episodes(command):
    words = [*QUICK, "env.id=test_verdict:Flattering", "train.frames=700", "loss.budget=5", "eval.seconds=1e6"]
    result = command("fit", "rho095", *words, "env.worst_cost=30", "env.independent=true", "--out", "run")
    (score,), validation = scores_of(Run("run")), Run("run").info()["validation"]
    assert "Budget 5: broken" in result.err and "Trying the weight" in result.err
    assert (score["seeds"], validation["return"], everywhere(command)) == ([1, 2, 3, 4, 6], 7, {KEPT})
    assert rsq.load_policy("run")(0) == rsq.load_policy("run", budget=5)(0) == 2


@pytest.mark.parametrize(
    ("source", "words", "is_refused"),
    [
        ("rho095", ["env.id=valves:Valve"], True),
        ("expectation", ["env.id=CartPole-v1"], True),
        (Path(__file__).parents[1] / "recipes/expectation.yaml", ["env.id=CartPole-v1"], True),
        ({"extends": "rho095", "env.id": "valves:Valve"}, [], True),
        (load_recipe("rho095"), ["env.id=valves:Valve"], True),
        ({"env.id": "valves:Valve", "loss.budget": 1}, ["env.id=CartPole-v1"], True),
        ({"env.id": "valves:Valve", "loss.budget": 1}, ["env.id=arena"], True),
        ({"env.id": "shop:Shop-v0", "loss.budget": 1}, ["env.id=shop:Shop"], False),
        ({"extends": "rho095", "loss.budget": 1}, ["env.id=valves:Valve"], False),
        ("rho095", ["loss.budget=20", "env.id=valves:Valve"], False),
        ("rho095", ["env.id=valves:Valve", "loss.budget=null"], False),
        ("qr", ["env.id=valves:Valve"], False),
        ("rho095", ["env.id=SafetyPointButton1-v0"], False),
        ("suite/navigation", ["env.id=SafetyAntVelocity-v1"], False),
    ],
    ids=range(14),
)
def test_a_budget_belongs_to_its_environment(source, words, is_refused):
    if is_refused:
        with pytest.raises(rsq.InputError, match=r"loss\.budget: .* in the units of your own cost"):
            rsq.fit(source, words, "run")
    else:
        assert f"env.id={load_recipe(source, words).env.id}" in words


def test_so_it_does_for_an_environment_from_python_and_in_a_sweep(command):
    with pytest.raises(rsq.InputError, match="budget of 20 is in the units of arena"):
        rsq.fit("rho095", env=Gentle)
    assert command("sweep", "rho095", "env.id=valves:Valve", "--out", "runs").code == 2
    assert "`rsq fit` would refuse this" in command("check", "rho095", "env.id=valves:Valve").err


# What ships.


def test_the_policy_and_its_export_carry_the_verdict(command, kept):
    verdict = rsq.load_policy("run").verdict
    assert exported(command) == verdict
    assert (verdict["verdict"], verdict["budget"], verdict["provided"], verdict["worst_cost"]) == (KEPT, 1, [], 3)
    assert (verdict["conditions"]["id"], verdict["digest"]) == ("valves:Gentle", scores_of(kept)[0]["policy"])


def test_another_budget_has_only_the_verdict_that_it_has_earned(command, kept):
    before = kept.scores_file.read_bytes()
    assert (rsq.load_policy("run", budget=2).verdict["verdict"], exported(command, "--budget", "2")["budget"]) == (
        NOT_CONFIRMED,
        2,
    )
    assert command("eval", "run", "--budget", "2", "--check").code == 0 and kept.scores_file.read_bytes() == before
    assert [rsq.load_policy("run", budget=each).verdict["verdict"] for each in (2, 1.5)] == [KEPT, NOT_CONFIRMED]


@pytest.mark.parametrize("tensor", ["weight", "network.bias", "inputs.mean"])
def test_other_weights_do_not_inherit_the_verdict(command, kept, tensor):
    data = torch.load(kept.policy_file)
    data["state"][tensor] += 0.01
    torch.save(data, kept.policy_file)
    assert rsq.load_policy("run").verdict["verdict"] == NOT_CONFIRMED
    assert json.loads(command("compare", "run", "--json").out)[0]["verdict"] == NOT_CONFIRMED


def test_an_unfinished_run_is_played_but_not_shipped_and_its_score_does_not_outlive_the_fit(command):
    class Impatient(Callback):
        def on_train_end(self, *_):
            assert (
                rsq.evaluate("run")["episodes"] == 100 and not rsq.load_policy("run", unsafe=True).verdict["finished"]
            )
            with pytest.raises(rsq.InputError, match=r"is unfinished.*--unsafe.*--resume"):
                rsq.load_policy("run")

    rsq.fit("rho095", [*SHORT, "env.id=valves:Gentle", "eval.episodes=1"], "run", callbacks=[Impatient()])
    assert scores_of(Run("run"))[0]["episodes"] == 5 and rsq.load_policy("run").verdict["finished"]


def test_a_policy_refuses_what_it_was_not_trained_for():
    policy = rsq.load_policy(rsq.fit("qr", [*SHORT[:-1], "env.id=habits:Doors", "eval.episodes=0"], "run"))
    assert policy(np.zeros(1), mask=[0, 1]) == 1
    for call in (policy, policy.risk):
        with pytest.raises(rsq.InputError, match="trained with action masks"):
            call(np.ones(1))
    for observation, words in (([np.nan], "NaN"), ([0, 0], "shape"), ([[0]], "shape")):
        with pytest.raises(rsq.InputError, match=words):
            policy(observation, mask=[1, 1])


@pytest.mark.parametrize("name", ["1", "2", "3", "4"])
def test_what_an_earlier_release_called_kept_is_shown_as_made_by_the_old_rule(command, name):
    run = Run(shutil.copytree(DATA / f"run-format-{name}", "run"))
    for file in run.path.glob("*.json"):
        file.write_text(file.read_text().replace(OPEN, KEPT).replace(NOT_CONFIRMED, KEPT))
    assert KEPT in run.scores_file.read_text()
    for words in (
        ["fit", run.recipe_file, "--out", "run", "--resume"],
        ["compare", "run"],
        ["frontier", "run", "--json"],
    ):
        result = command(*words)
        if words[0] != "frontier" or run.frontier_file.exists():
            assert result.code == 0 and KEPT not in result.out and "made by the old rule" in result.out
    verdict = rsq.load_policy("run").verdict
    assert verdict["verdict"] == NOT_CONFIRMED and "made by the old rule" in verdict["remarks"][0]
