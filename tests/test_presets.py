"""One recipe is one learner, however it is handed over, and its defaults follow from the spaces alone."""

from pathlib import Path

import gymnasium as gym
import pytest
from test_runs import assert_same
from toys import QUICK

import rsq
from rsq.recipe import load_recipe, read_yaml
from rsq.recipe.presets import resolved
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors
from rsq.study.sweep.plan import plan

BRIEF = [*QUICK, "train.frames=60", "train.batch=8", "eval.episodes=0"]
PENDULUM = ["env.id=Pendulum-v1", "env.max_steps=20", *BRIEF]
pytestmark = pytest.mark.usefixtures("command")


@pytest.mark.parametrize("words", [PENDULUM, ["env.id=CartPole-v1", *BRIEF], ["env.steps=20", *BRIEF]], ids=str)
def test_a_name_a_file_an_object_and_the_output_of_check_train_one_policy(command, words):
    Path("mine.yaml").write_text("extends: qr")
    Path("checked.yaml").write_text(command("check", "qr", *words, "seed=1").out)
    first, *others = [
        rsq.fit("qr", [*words, "seed=1"], "name"),
        rsq.fit("mine.yaml", [*words, "seed=1"], "file"),
        rsq.fit(load_recipe("qr", words), ["seed=1"], "object"),
        rsq.fit(load_recipe("qr"), [*words, "seed=1"], "object-with-another-environment"),
        rsq.fit("checked.yaml", out="checked"),
    ]
    assert read_yaml("checked.yaml") == Run(first).settings()
    for other in others:
        assert_same(*(load_tensors(Run(each).policy_file) for each in (first, other)))


def test_no_default_depends_on_how_episodes_go():
    short, long = (resolved(load_recipe("qr", [*PENDULUM, f"env.max_steps={steps}"])) for steps in (99, 100))
    assert (short.train, short.loss, short.network) == (long.train, long.loss, long.network)


def test_check_never_steps_the_environment(command):
    class Untouchable(gym.Env):
        observation_space = action_space = gym.spaces.Box(-1, 1)
        step = None

        def reset(self, *, seed=None, options=None):
            return self.observation_space.sample(), {}

    gym.register("Untouchable-v0", Untouchable)
    assert "optimiser: lean_soap" in command("check", "qr", "env.id=Untouchable-v0").out


def test_where_the_environment_cannot_be_built_check_shows_only_what_was_given(command):
    result = command("check", "qr", "env.id=absent:Plant-v0", "train.gamma=0.5")
    assert "gamma: 0.5" in result.out and "learning_rate" not in result.out and "No module 'absent'" in result.err


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["env.id=CartPole-v1"], {"frames_per_update": 16, "persistent": True}),
        (["env.id=CartPole-v1", "train.frames=30000"], {"frames_per_update": 5}),
        (["env.id=CartPole-v1", "train.persistent=false"], {"persistent": False}),
        (["env.id=Pendulum-v1", "train.frames=null"], {"frames": 100_000, "optimiser": "lean_soap", "buffer": 10**6}),
        (["env.id=Pendulum-v1", "env.grid=3"], {"persistent": True, "centre": True}),
        (["env.id=test_kinds:Lamp", "train.frames=100"], {"frames_per_update": 4, "batch": 64, "buffer": 10**5}),
        (["env.id=SafetyHopperVelocity-v1"], {"multistep": 3, "pessimism_from": 0.33}),
        (["env.id=SafetyHumanoidVelocity-v1"], {"multistep": 3, "pessimism_from": 0, "buffer": 120_000_000 // 376}),
        (["env.id=SafetyAntVelocity-v1"], {"multistep": 1}),
        (["env.id=SafetyPointButton1-v0"], {"frames_per_update": 48, "weight_decay": 0.5}),
        (["env.id=SafetyPointGoal1-v0"], {"frames_per_update": 64, "weight_decay": 0}),
    ],
)
def test_presets_follow_the_spaces_and_the_frames(words, expected):
    assert resolved(load_recipe("qr", words)).train.model_dump(include=set(expected)) == expected


def test_a_run_goes_on_with_its_own_defaults_and_a_sweep_finds_it():
    given = [*PENDULUM, "train.multistep=2"]
    run = Run(rsq.fit("qr", given, "out/moved"))
    run.recipe_file.write_text(run.recipe_file.read_text().replace("optimiser: lean_soap", "optimiser: adam"))
    assert rsq.fit("qr", given, run.path, resume=True) == run.path
    assert [each.run.path for each in plan(["qr"], given, Path("out"))] == [run.path]
    assert [each.run.path for each in plan(["qr"], PENDULUM, Path("out"))] != [run.path]
    with pytest.raises(rsq.InputError, match=r"train\.multistep was 2 and is now unset"):
        rsq.fit("qr", PENDULUM, run.path, resume=True)
