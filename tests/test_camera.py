"""`rsq render` on an environment's own frames: the episode, the marks, MuJoCo, and OpenGL that is not there."""

import functools
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from PIL import Image
from test_render import scored, where
from toys import QUICK, scores_of

import rsq
from rsq.envs import opengl
from rsq.evaluation import gif
from rsq.evaluation.replay import Seating
from rsq.policy.agent import Agent
from rsq.runs.folder import Run
from rsq.study import camera
from rsq.study.render import render
from rsq.verdict.score import Score

TINY = [*QUICK, "train.frames=32", "train.batch=8", "network.hidden=8", "env.count=4", "eval.seeds=[0]"]
STOVE = "test_camera:Stove"


class Stove(gym.Env):
    """Episodes of many lengths, in which a masked gear and a real dial stir a chaotic heat. Steps 3 and 4 wear it."""

    metadata = {"render_modes": ["rgb_array"]}  # noqa: RUF012
    observation_space = spaces.Dict(heat=spaces.Box(0, 1, (1,)), door=spaces.Discrete(2, start=5))
    action_space = spaces.Dict(gear=spaces.Discrete(3), dial=spaces.Box(-1, 1, (2,)))

    def __init__(self, render_mode=None, length=None, frame=None):
        self.render_mode, self.length, self.frame = render_mode, length, frame

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.heat, self.end = 0, self.np_random.random(), self.length or self.np_random.integers(5, 16)
        return self.seen()

    def seen(self):
        self.gear = self.np_random.integers(3)
        return {"heat": np.float32([self.heat]), "door": 5}, {"action_mask": np.arange(3) != self.gear}

    def step(self, action):
        if action["gear"] == self.gear:
            raise ValueError("that gear is masked")
        self.steps, self.heat = self.steps + 1, (7 * self.heat + float(action["dial"].sum())) % 1
        seen, info = self.seen()
        wear = float(self.steps in (3, 4))
        return seen, self.heat, self.steps == self.end, False, info | {"heat": self.heat / 9, "wear": wear}

    def render(self):
        """Blue, and greener with each step."""
        if self.render_mode == "rgb_array":
            return np.full((20, 40, 3), (0, 20 * self.steps % 256, 200), np.uint8) if self.frame is None else self.frame


def fit(folder, env, *overrides):
    return rsq.fit("qr", [*TINY, f"env.id={env}", "eval.episodes=0", *overrides], folder)


def pictures(path):
    with Image.open(path) as file:
        return [file.seek(index) or np.array(file.convert("RGB")) for index in range(file.n_frames)]


@pytest.fixture(scope="module")
def stove(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("runs") / "stove", STOVE, "env.cost_key=wear")


@pytest.fixture(scope="module")
def hopper(tmp_path_factory):
    return fit(
        tmp_path_factory.mktemp("runs") / "hopper", "SafetyHopperVelocity-v0", "eval.episodes=3", "env.max_steps=40"
    )


@pytest.fixture(scope="module")
def circler(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("runs") / "circler", "SafetyPointCircle1-v0")


@pytest.fixture
def few_scenes(monkeypatch):
    monkeypatch.setattr(camera, "MOST_SCENES", 2)


def test_every_scored_episode_replays_exactly_with_an_actor_masks_and_two_limits(command, few_scenes, monkeypatch):
    greedy = Agent.greedy

    def rounding_badly(agent, readings, *more):
        """What the size of a batch and the place in it do to a network, made large enough to show on any CPU."""
        choices, axes = greedy(agent, readings, *more)
        return choices, 0.9 * axes + 1e-3 * len(axes) + 1e-4 * torch.arange(len(axes))[:, None]

    words = [*TINY, f"env.id={STOVE}", "loss.budget={heat: 9, wear: 9}", "env.history=1", "eval.episodes=0"]
    run = rsq.fit("rho095", words, "run")
    monkeypatch.setattr(Agent, "greedy", rounding_badly)
    episodes = rsq.evaluate(run, seeds=[0, 1], episodes=5)["per_episode"]
    films = [render([run], "a.gif", seed=seed)[0] for seed in episodes["seed"]]
    assert len(set(episodes["frames"])) > 3
    assert [film.reward[-1] for film in films] == episodes["return"]
    assert [film.constraints["heat"][0][-1] for film in films] == episodes["cost.heat"]
    worst = scores_of(Run(run))[0]["worst"][0]
    (film,) = render([run], "a.gif", worst=True)
    assert list(film.totals()) == ["return", "cost heat", "cost wear"] and film.totals()["return"] == worst["return"]


def test_an_episode_of_a_settled_score_is_seated_in_its_own_round():
    score = Score(per_episode={"seed": [5, 6, 7, 8, 9], "frames": [1, 2, 3, 4, 5]})
    assert Seating.of(score, 7, 32) == ([5, 6, 7, 8, 9], [1, 2, 3, 4, 5], 5, 2)
    score = Score(per_episode=score.per_episode, played={"copies": 4, "rounds": [2, 3]})
    assert [Seating.of(score, seed, 32) for seed in (6, 7)] == [([5, 6], [1, 2], 4, 1), ([7, 8, 9], [3, 4, 5], 4, 0)]


def test_the_frames_are_shown_in_order_and_those_that_cost_are_marked(stove, tmp_path):
    render([stove], tmp_path / "a.gif", env=lambda render_mode=None: Stove(render_mode, length=10))
    shown, middle = pictures(tmp_path / "a.gif"), gif.MARGIN + gif.SIDE // 2
    np.testing.assert_allclose([each[gif.HEADER + 90, middle] for each in shown], [(0, 20 * n, 200) for n in range(11)])
    assert [where(each, gif.VIOLATION)[gif.HEADER + 2, middle] for each in shown] == [n in (3, 4) for n in range(11)]
    timeline = shown[0][gif.HEADER + gif.SIDE // 2 + camera.LINE - 5]
    red, grey = (np.flatnonzero(where(timeline, colour)) for colour in (gif.VIOLATION, gif.RULE))
    np.testing.assert_allclose((red[[0, -1]] - grey[0]) / (grey[-1] - grey[0]), [0.2, 0.4], atol=0.02)


def test_a_long_episode_is_thinned_and_keeps_its_end_and_its_marks(stove, tmp_path, monkeypatch):
    monkeypatch.setattr(camera, "MOST_SCENES", 6)
    (film,) = render([stove], tmp_path / "a.gif", env=lambda: Stove("rgb_array", length=43))
    assert [moment for moment, scene in enumerate(film.scenes) if scene] == [0, 8, 16, 24, 32, 40, 43]
    marked = [where(each, gif.VIOLATION)[gif.HEADER + 2, gif.MARGIN + 9] for each in pictures(tmp_path / "a.gif")]
    assert marked == [False, True, False, False, False, False, False]


@pytest.mark.parametrize("frame", [np.ones((9, 9, 3)), np.full((900, 500, 4), 255), np.full((1, 9, 1), 255, np.uint8)])
def test_frames_of_any_size_and_type_fit_the_panel(stove, tmp_path, few_scenes, frame):
    (film,) = render([stove], tmp_path / "a.gif", env=lambda render_mode=None: Stove(render_mode, frame=frame))
    assert max(film.scenes[0].size) == gif.SIDE and (np.asarray(film.scenes[0]) == 255).all()


@pytest.mark.parametrize(("frame", "said"), [("text", "it gave 'text'"), ([[1, 2]], "an array of shape (1, 2)")])
def test_what_is_no_picture_is_refused(stove, tmp_path, frame, said):
    with pytest.raises(rsq.InputError, match="cannot be drawn") as raised:
        render([stove], tmp_path / "a.gif", env=lambda render_mode=None: Stove(render_mode, frame=frame))
    assert said in str(raised.value) and not any(tmp_path.iterdir())


def test_an_environment_without_frames_is_refused(command):
    result = command("render", fit("run", "toys:Bandit-v0"), "--out", "a.gif")
    assert result.code == 2 and "toys:Bandit-v0 cannot be drawn" in result.err and "rgb_array" in result.err


def test_mujoco_shows_the_worst_episode(hopper, tmp_path, few_scenes, capsys):
    (film,) = render([hopper], tmp_path / "a.gif", worst=True)
    episodes = scored(hopper, "SafetyHopperVelocity-v0")
    assert film.cost[-1] == max(episodes["cost"]) and film.reward[-1] in episodes["return"]
    first, *_, last = (np.asarray(scene, float) for scene in film.scenes if scene)
    assert first.std() > 20 and np.abs(first - last).max() > 50 and "Warning" not in capsys.readouterr().err


def test_a_navigation_task_without_a_view_from_above_is_filmed(circler, tmp_path, few_scenes):
    (film,) = render([circler], tmp_path / "a.gif")
    red, green, _ = np.asarray(film.scenes[0], int)[gif.SIDE // 2, gif.SIDE // 2]
    assert film.frames[-1] == 500 and red > 2 * green  # the robot, which the camera follows


def test_without_opengl_mujoco_gets_advice_and_other_frames_are_drawn(hopper, circler, stove, command, monkeypatch):
    monkeypatch.setattr(opengl, "BACKENDS", ("glfw",))  # which cannot draw without a display
    monkeypatch.setattr(opengl, "_draws", functools.cache(opengl._draws.__wrapped__))
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "XDG_RUNTIME_DIR"):
        monkeypatch.delenv(name, raising=False)
    for chosen, said in (("", "finds no OpenGL"), ("glfw", "cannot draw with MUJOCO_GL=glfw")):
        monkeypatch.setenv("MUJOCO_GL", chosen)
        for run in (hopper, circler):
            result = command("render", run, "--out", "a.gif")
            assert result.code == 2 and said in result.err and "apt-get install libegl1" in result.err
            assert result.err.count("\n") == 1 and not any(Path().iterdir())
    assert re.fullmatch(r"stove: return [\d.]+, cost 2\n", command("render", stove, "--out", "a.gif").out)
