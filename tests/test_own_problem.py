"""A user's own environment, loss and estimator."""

import itertools
import json
import math
import re
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import jsonschema
import numpy as np
import pytest
from gymnasium import spaces
from toys import TINY, Bandit, Noise, scores_of

import rsq
from rsq.envs.actions import Actions
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.spaces import Spaces
from rsq.runs.folder import Run

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.usefixtures("command")


def fit(env, *overrides):
    return Run(rsq.fit("qr", [*TINY, "env.max_steps=10", *overrides], "run", env=env))


@pytest.mark.parametrize("name", ["shop.py", "my_parts.py"])
def test_the_docs_show_the_code_that_is_tested(name):
    assert f"```python\n{(ROOT / 'examples' / name).read_text()}```" in (ROOT / "docs/own-problem.md").read_text()


@pytest.mark.parametrize("frames", [1000, pytest.param(30_000, marks=pytest.mark.learning)])
def test_the_tutorial_as_it_is_written(command, frames):
    story = (ROOT / "docs/own-problem.md").read_text().partition("### 1.")[2].partition("### From Python")[0]
    story = story.replace("frames=30000", f"frames={frames} wandb.mode=disabled")
    if frames == 1000:  # too few for a verdict to be worth settling
        story = story.replace("--set ", "--episodes 100 --set ").replace("--out runs", "eval.episodes=200 --out runs")
    printed = []
    for language, code in re.findall(r"(?s)```(\w+)\n(.*?)```", story):
        if language == "python":
            exec(code, {})
        for line in code.splitlines() if language == "sh" else ():
            result = command(*shlex.split(line)[1:])
            assert result.code == 0, result.err
            printed.append(result.out)
    scored, _, frontier, compared, rule_stressed, stressed, _ = printed
    assert "Budget 6: kept" in scored and "shop:fill_to_three" in frontier and "shop:fill_to_three" in compared
    assert re.search("interest=0.7 .* broken", rule_stressed)
    assert frames == 1000 or (re.search("=0.45 .* kept", stressed) and "broken" not in stressed)
    contest = Run("runs/shop").info()["baseline"]
    assert contest[contest["shipped"]]["return"] > (17 if frames == 1000 else 19.5)


def test_a_module_in_the_working_folder(command):
    Path("my_module.py").write_text("import gymnasium, toys\ngymnasium.register('MyEnv-v0', toys.Bandit)")
    result = command("fit", "rho095", "env.id=my_module:MyEnv-v0", "loss.budget=5", *TINY)
    (run,) = Path("runs").iterdir()
    assert result.code == 0 and result.out.endswith(f"The run is in {run}\n") and "torchrl" not in result.out
    scored = json.loads(command("eval", run, "--env", "my_module:MyEnv-v0", "--json").out)
    assert (scored["env"], scored["episodes"]) == ("my_module:MyEnv-v0", 100)


@pytest.mark.parametrize("env", [Bandit, Bandit(), lambda: Bandit(), gym.make("CartPole-v1")], ids=range(4))
def test_an_environment_from_python(env, command):
    run = fit(env)
    assert rsq.evaluate(run.path, env=env, episodes=3)["episodes"] == 15
    result = command("eval", run.path)
    assert result.code == 2 and "was passed from Python" in result.err


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (3, "env must be an id"),
        (lambda: None, "not a Gymnasium environment"),
        (lambda: gym.wrappers.NormalizeObservation(Noise()), "NormalizeObservation.*not saved in the policy.*Remove"),
        ("CartPol-v1", "Did you mean 'CartPole-v1'"),
        ("absent:Env-v0", "No module 'absent'"),
        (lambda: Noise(actions=spaces.Box(-np.inf, 1, (1,))), "unbounded.*finite low and high"),
        (lambda: Noise(actions=spaces.Discrete(6561)), "6,561 actions.*limit is 1,024"),
        (lambda: Noise(spaces.Text(5)), "not supported.*TransformObservation"),
        (lambda: Noise(spaces.Discrete(10**6)), "1,000,000 inputs"),
    ],
    ids=range(9),
)
def test_what_cannot_be_trained_is_refused_before_a_folder_is_made(env, message):
    with pytest.raises(rsq.InputError, match=message):
        fit(env, "train.frames=30000")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("space", "actions"),
    [
        (spaces.Discrete(3, start=-1), [-1, 0, 1]),
        (spaces.MultiDiscrete([2, 2], start=[1, 5]), [[1, 5], [1, 6], [2, 5], [2, 6]]),
        (spaces.MultiBinary(1), [[0], [1]]),
        (spaces.Box(np.float32([0, 2]), np.float32([1, 2])), [[0, 2], [0.5, 2], [1, 2]]),
        (spaces.Box(0, 1, (1,), np.int32), [[0], [1]]),
        (spaces.Box(-2, 2, ()), [-2, 0, 2]),
    ],
)
def test_actions(space, actions):
    table = Spaces.of(spaces.Discrete(1), Actions.of(space, grid=3))
    commands = [table.actions.command(choice) for choice in range(len(table.actions))]
    assert np.array(commands).tolist() == actions and all(each in space for each in commands)


def test_nested_observations_are_normalised_with_statistics_that_the_policy_keeps():
    import torch

    from rsq.policy import load_agent

    run, env = fit("toys:Nested-v0", "train.frames=800"), gym.make("toys:Nested-v0")
    env.observation_space.seed(0)
    observations = [env.observation_space.sample() for _ in range(300)]
    assert rsq.load_policy(run.path)(observations[0]) in env.action_space
    agent = load_agent(run)
    inputs = agent.inputs(agent.inputs.perceive(torch.tensor(np.array([*map(agent.spaces.flatten, observations)]))))
    continuous, one_hot, _ramps = inputs.split([6 + 1 + 2, 3 + 2 + 3, 8 * 9], -1)
    assert continuous.mean(0).abs().max() < 0.4 and (continuous.std(0) - 1).abs().max() < 0.3
    assert one_hot.sum(-1).eq(3).all()
    with pytest.raises(rsq.InputError, match=r"observation\.\w+ is missing"):
        rsq.load_policy(run.path)({})


def test_an_endless_environment_is_scored_in_windows():
    run = Run(rsq.fit("qr", [*TINY, "eval.seeds=0"], "run", env=Noise))
    (score,) = scores_of(run)
    assert (score["window"], score["cost_mean"]) == (1000, 2000)
    assert all(math.isfinite(value) for row in run.metrics() for value in row.values())


def test_the_cost_key(command):
    result = command(
        "fit",
        "rho095",
        "env.id=toys:Noise-v0",
        "loss.budget=20",
        "env.kwargs.key=harm",
        "env.cost_key=harm",
        *TINY,
        "--out",
        "run",
    )
    assert scores_of(Run("run"))[0]["cost_mean"] == 20 and "never saw a cost" not in result.err
    words = "env.id=toys:Noise-v0", "loss.budget=null", "env.kwargs.key=harm"
    assert re.search("never saw a cost.*env.cost_key", command("fit", "rho095", *words, *TINY).err)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda seen, *rest: (seen * np.nan, *rest), "observation holds NaN"),
        (lambda seen, *rest: (seen[:1], *rest), r"observation has shape \(1,\), but its space has shape \(2,\)"),
        (lambda seen, _, *rest: (seen, math.nan, *rest), "the reward is NaN"),
        (lambda seen, _, *rest: (seen, [1, 2], *rest), "the reward must be one number"),
        (lambda *step: (*step[:4], {"cost": math.inf}), "the cost is inf"),
        (lambda *step: (*step[:4], {"cost": -1}), "must not be below 0"),
        (lambda *step: (*step[:3], {}), "step must return"),
        (lambda *step: None, "step must return"),
        (lambda *step: 1 / 0, r"ZeroDivisionError: division by zero \(test_own_problem.py, line \d+\)"),
    ],
    ids=range(9),
)
def test_a_failure_names_its_step_and_cause(fault, cause):
    with pytest.raises(rsq.InputError, match=f"failed at step 3 of the episode with seed .*{cause}"):
        fit(lambda: Noise(fault=fault))


def test_a_run_goes_on_from_its_checkpoint_once_the_environment_is_mended():
    fatal = {int(episode_seeds(Purpose.TRAINING, 0, 13)[-1])}

    class Failing(Noise):
        def step(self, action):
            return 1 / 0 if self.np_random_seed in fatal else super().step(action)

    with pytest.raises(rsq.InputError, match=r"last checkpoint is intact.*resume=True"):
        rsq.fit("qr", [*TINY, "env.max_steps=10"], "run", env=Failing)
    assert rsq.load_policy("run", unsafe=True)(np.zeros(2)) in (0, 1)
    fatal.clear()
    rsq.fit("qr", [*TINY, "env.max_steps=10"], "run", env=Failing, resume=True)
    assert [row["frames"] for row in Run("run").metrics()] == [80, 120, 160, 200]


@pytest.mark.usefixtures("fresh_parts")
def test_own_parts_are_listed_and_validated(command):
    assert re.search(r"wide: One wide(.*\n)+ +width=256(.*\n)+ +squares: Each", command("list", "my_parts").out)
    assert re.search(r"padded: The empirical.*\n +margin=0.5 +Standard dev", command("list", "my_parts").out)
    schema = jsonschema.Draft202012Validator(json.loads(command("schema", "my_parts").out))
    assert schema.is_valid({"loss": {"name": "worst_case", "share": 0.5}})
    assert not schema.is_valid({"loss": {"name": "worst_case", "share": 2}})
    result = command("check", "rho095", "estimator.name=my_parts:padded", "estimator.margin=-1")
    assert result.code == 2 and "estimator.margin: should be greater than or equal to 0" in result.err


@pytest.mark.usefixtures("fresh_parts")
@pytest.mark.parametrize(
    "part", ["loss.name=my_parts:worst_case", "estimator.name=my_parts:padded", "env.features=my_parts:squares"]
)
def test_own_parts_train_and_need_trust_to_open(command, part):
    options = ["env.id=toys:Bandit-v0", "loss.budget=0.5", "train.frames=400", "train.frames_per_update=4"]
    assert command("fit", "rho095", part, *TINY, *options, "--out", "run").code == 0
    del sys.modules["my_parts"]
    for words in (["eval", "run"], ["export", "run", "--out", "policy.onnx"]):
        result = command(*words)
        assert result.code == 2 and "--trust" in result.err and "my_parts" not in sys.modules
    assert command("compare", "run").code == 0 and "my_parts" not in sys.modules
    assert rsq.load_policy("run", trust=True)(0) == 1


@pytest.mark.usefixtures("fresh_parts")
def test_a_loss_from_an_entry_point(command, monkeypatch):
    Path("plugin-1.dist-info").mkdir()
    Path("plugin-1.dist-info/METADATA").write_text("Name: plugin\nVersion: 1\n")
    Path("plugin-1.dist-info/entry_points.txt").write_text("[rsq.losses]\nworst_case = my_parts\n")
    monkeypatch.syspath_prepend(Path.cwd())
    assert "share=1.0" in command("list").out
    assert command("fit", "rho095", "loss.name=worst_case", "env.id=toys:Bandit-v0", "loss.budget=20", *TINY).code == 0


def test_a_task_without_goals_shows_none_and_scores_none(command):
    fitted = command("fit", "rho095", "env.id=shop:Shop-v0", "loss.budget=20", *TINY, "--out", "run")
    compared = command("compare", "run", "--html", "page.html", "--csv", "table.csv")
    shown = [*fitted[1:], *compared[1:], *command("eval", "run", "--trust")[1:], Path("page.html").read_text()]
    assert "Training 100% return" in fitted.err and not re.search("goal|stall|success rate", "".join(shown), re.I)
    (score,) = scores_of(Run("run"))
    assert not {"goals_per_100", "stalled_share"} & score.keys()
    assert json.loads(command("compare", "run", "--json").out)[0]["stalled_share"] is None
    assert "episode/goals" in Run("run").metrics()[-1] and '"goals_per_100_low"' in Path("table.csv").read_text()


def test_a_task_that_reports_goals_shows_them(command, capsys):
    fit(lambda: Noise(key="goal_met"))
    assert "goals 10" in capsys.readouterr().err and re.search(r"stalled(.*\n)+.* 0%", command("compare", "run").out)


PLAYED = itertools.count()


class Marathon(Noise):
    def step(self, action):
        assert next(PLAYED) < 10**5
        return super().step(action)


def test_a_short_fit_on_very_long_episodes_plays_no_whole_one_and_claims_nothing():
    def make():
        return gym.wrappers.TimeLimit(Marathon(spaces.Discrete(1)), 10**6)

    words = [each for each in TINY if not each.startswith("eval.")]
    run = Run(rsq.fit("rho095", [*words, "loss.budget=3e6"], "run", env=make))
    assert not run.scores() and run.info()["validation"]["verdict"] == "not confirmed"
    assert {point.budget.risk for point in run.frontier().points} == {2e6}  # each step costs 2
    assert "Nothing is scored" in " ".join(run.info()["notes"])
