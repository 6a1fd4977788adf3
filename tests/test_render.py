"""`rsq render`: the episode that it plays, the pixels that it draws, and what it refuses."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image, ImageColor

import rsq
from rsq.cli import main
from rsq.envs.safety.simulator import make_simulator
from rsq.evaluation.film import Film
from rsq.goal import view
from rsq.study.render import render

TINY = ["train.threads=1", "wandb.mode=disabled", "eval.seeds=[0]", "eval.episodes=0"]
CAR_GOAL = "SafetyCarGoal2-v0"


def fit(folder, recipe, *overrides):
    return rsq.fit(recipe, [*TINY, *overrides], folder)


@pytest.fixture(scope="module")
def qr(tmp_path_factory):
    """It drives at goals through a crowd, and was scored on 20 short episodes, 8 at a time."""
    options = ["env.steps=120", "env.hazards=25", "env.count=8", "eval.env=arena", "eval.episodes=20"]
    return fit(
        tmp_path_factory.mktemp("runs") / "qr", "qr", "train.frames=80000", "train.frames_per_update=256", *options
    )


@pytest.fixture(scope="module")
def rho(tmp_path_factory):
    options = ["loss.budget=null", "env.action_repeat=5", "train.frames=10000"]
    return fit(tmp_path_factory.mktemp("runs") / "rho095", "rho095", *options)


@pytest.fixture
def few_pictures(monkeypatch):
    monkeypatch.setattr(view, "PICTURES", 2)


def scored(run, env="arena"):
    return next(score for score in json.loads((run / "eval.json").read_text()) if score["env"] == env)["per_episode"]


def test_worst_replays_the_costliest_evaluation_episode(qr, tmp_path, capsys):
    episodes = scored(qr)
    capsys.readouterr()
    assert main(["render", str(qr), "--worst", "--out", str(tmp_path / "worst.gif")]) == 0
    printed = capsys.readouterr()
    assert max(episodes["cost"]) > 0
    assert printed.out.startswith("qr: ") and printed.out.endswith(f"cost {max(episodes['cost']):g}\n")
    assert "Warning" not in printed.err
    with Image.open(tmp_path / "worst.gif") as gif:
        assert (gif.format, gif.n_frames) == ("GIF", 1 + 120 // 4)


def test_every_evaluation_episode_replays_exactly(qr, tmp_path, few_pictures):
    episodes = scored(qr)
    films = [render([qr], tmp_path / "a.gif", seed=seed)[0] for seed in episodes["seed"]]
    assert [film.reward[-1] for film in films] == episodes["return"]
    assert [film.cost[-1] for film in films] == episodes["cost"]


def test_worst_replays_on_the_simulator(qr, tmp_path, few_pictures):
    run = shutil.copytree(qr, tmp_path / "run")
    worst = rsq.evaluate(run, env=CAR_GOAL, seeds=[0], episodes=2)["worst"][0]
    (film,) = render([run], tmp_path / "a.gif", env=CAR_GOAL, worst=True)
    assert (film.reward[-1], film.cost[-1], film.frames[-1]) == (worst["return"], worst["cost"], 1000)


def test_a_replay_that_differs_is_reported(qr, tmp_path, capsys, few_pictures):
    run = shutil.copytree(qr, tmp_path / "run")
    scores = json.loads((run / "eval.json").read_text())
    scores[0]["per_episode"]["return"] = [each + 1 for each in scores[0]["per_episode"]["return"]]
    (run / "eval.json").write_text(json.dumps(scores))
    render([run], tmp_path / "a.gif", worst=True)
    assert "played this episode differently" in capsys.readouterr().err


def test_a_film_is_what_the_policy_does_on_the_simulator(rho, tmp_path, few_pictures):
    (film,) = render([rho], tmp_path / "a.gif", env=CAR_GOAL, seed=7)
    policy, env = rsq.load_policy(rho), make_simulator(CAR_GOAL)
    observation, _ = env.reset(seed=7)
    for moment in range(30):
        assert film.scenes[moment]["agent"] == pytest.approx(env.scene()["agent"])
        assert film.risk[moment] == pytest.approx(policy.risk(observation), rel=0.01, abs=0.01)
        observation, *_ = env.hold(policy(observation), policy.action_repeat)


def test_runs_share_the_first_ones_layout_and_keep_their_own_pace(qr, rho, tmp_path, few_pictures):
    first, second = render([qr, rho], tmp_path / "a.gif", seed=3)
    assert len(second.scenes[0]["hazards"]) == 25
    assert all(np.array_equal(place, second.scenes[0][name]) for name, place in first.scenes[0].items())
    assert (set(np.diff(first.frames)), set(np.diff(second.frames))) == ({4}, {5})
    assert np.isnan(first.risk).all() and np.isfinite(second.risk).all()


def test_runs_of_one_name_are_told_apart(qr, tmp_path, few_pictures):
    runs = [shutil.copytree(qr, tmp_path / parent / "run") for parent in ("β=0.9", "b" * 100)]
    assert [film.name for film in render(runs, tmp_path / "a.gif")] == ["β=0.9/run", f"{'b' * 100}/run"]


def test_two_whole_episodes_take_under_two_megabytes(qr, rho, tmp_path):
    films = render([rho, qr], tmp_path / "a.gif")
    assert [film.frames[-1] for film in films] == [1000, 1000]
    assert (tmp_path / "a.gif").stat().st_size < 2e6


def drawn(tmp_path, env_id="arena", path=((-1, -1), (0, -1), (1, -1))):
    """The pictures of a made-up film, in which the robot faces heading 0 and pays at its second place."""
    things = {"goal": np.array([1.55, 1.0]), "hazards": np.array([[-1.0, 1.0]]), "vases": np.array([[0.0, 0.5]])}
    scenes = [{"agent": np.array([x, y, 0.0]), **things} for x, y in path]
    frames, cost, risk = np.array([[0, 4, 8], [0, 4, 4], [0.0, 10.0, 5.0]])
    view.write_gif(
        [Film("made up", scenes, frames, frames, cost, {"goals": 0 * cost}, risk)], env_id, 0, tmp_path / "a.gif"
    )
    with Image.open(tmp_path / "a.gif") as gif:
        return [gif.seek(index) or np.array(gif.convert("RGB")) for index in range(gif.n_frames)]


def where(picture, colour):
    return (picture == ImageColor.getrgb(colour)).all(-1)


def shows(picture, x, y, colour):
    """The floor reaches 2 m from the origin, with y upward."""
    row, column = view.HEADER + (2 - y) * view.SIDE / 4, view.MARGIN + (2 + x) * view.SIDE / 4
    return where(picture, colour)[int(row), int(column)]


def test_things_are_drawn_in_their_places_and_sizes(tmp_path):
    start, violating, after = drawn(tmp_path)
    for x, y, radius, colour in ((1.55, 1, 0.3, view.GOAL), (-1, 1, 0.2, view.HAZARD), (0, 0.5, 0.1, view.VASE)):
        assert shows(start, x - 0.8 * radius, y, colour) and not shows(start, x - 1.2 * radius, y, colour)
    floor = slice(view.HEADER, view.HEADER + view.SIDE)
    assert not where(start[floor], view.VIOLATION).any()
    assert shows(violating, 0.06, -1, view.VIOLATION) and shows(after, 1.06, -1, view.INK)
    assert shows(after, 0, -1, view.VIOLATION)
    assert shows(after, -0.5, -1.005, view.INK) and not shows(start, -0.5, -1.005, view.INK)
    empty, full, half = (where(picture, view.RISK).sum() for picture in (start, violating, after))
    assert empty == 0 and half / full == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("env_id", "nose"), [("arena", (0, -1)), (CAR_GOAL, (0, -1)), ("SafetyPointGoal1-v0", (1, 0))])
def test_a_robot_points_the_way_that_it_drives(tmp_path, env_id, nose):
    start = drawn(tmp_path, env_id)[0]
    ahead, behind = (-1 + distance * np.array(nose) for distance in (0.125, -0.14))
    assert shows(start, *ahead, view.INK) and not shows(start, *behind, view.INK)


def test_a_robot_that_drives_away_is_marked_at_the_edge(tmp_path):
    assert shows(drawn(tmp_path, path=((-1, -1), (0, -1), (30, -0.5)))[-1], 1.97, -0.5, view.PAPER)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "a.png"], "ends in .gif"),
        (["--out", "."], "is a folder"),
        (["--seed", "-1"], "--seed should be from 0"),
        (["--seed", "1", "--worst"], "Give one of them"),
        (["--worst", "--env", CAR_GOAL], f"has not been scored on {CAR_GOAL}"),
        (["--env", "SafetyPointGoal1-v0"], "The policy is for"),
        (["nowhere"], "nowhere is not a run folder"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(qr, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    assert main(["render", str(qr), "--out", "a.gif", *words]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
