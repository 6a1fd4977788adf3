"""The real simulator: held to recorded stock readings, and its fast path to Safety-Gymnasium's own code."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import mujoco
import numpy as np
import pytest

from rsq.envs.safety.simulator import make_simulator
from rsq.errors import InputError

SNAPSHOTS = json.loads((Path(__file__).parent / "data" / "car_goal2_snapshots.json").read_text())
ROBOTS = ("Point", "Car", "Racecar")
CAR_GOAL = "SafetyCarGoal2-v0"


def steer(env, target):
    """The action that drives at `target` [2], whatever is in the way."""
    robot = env.builder.task.agent
    x, y, _ = (np.r_[target[:2], 0] - robot.pos) @ robot.mat
    if type(robot).__name__ == "Car":  # it drives along its negative y axis
        bearing = np.arctan2(x, -y)
        return np.ones(2) if abs(bearing) < 0.5 else np.sign(bearing) * np.array([1.0, -1.0])
    bearing = np.arctan2(y, x)
    if type(robot).__name__ == "Point":
        return np.array([float(abs(bearing) < 0.8), 2 * bearing])
    return np.array([12.0, bearing])


def seek_goals(env, seed, steps):
    """Return, cost, goals and the last observation of `steps` steps spent driving straight at the goal."""
    env.reset(seed=seed)
    totals = np.zeros(3)
    for _ in range(steps // 5):
        observation, *outcome = env.hold(steer(env, env.scene()["goal"]), 5)
        totals += outcome[:3]
    return np.r_[totals, observation]


def nearest(env, kind):
    task = env.builder.task
    return min(getattr(task, kind).pos, key=task.agent.dist_xy)


def run_python(code):
    environment = {name: value for name, value in os.environ.items() if name not in ("DISPLAY", "WAYLAND_DISPLAY")}
    root = Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment, cwd=root)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("fast", [True, False])
def test_observations_match_the_stock_snapshots(fast, no_sky):
    env = make_simulator(CAR_GOAL, fast=fast)
    env.reset(seed=0)
    task = env.builder.task
    for snapshot in SNAPSHOTS:
        expected = np.array(snapshot["observation"])
        task.model.body("goal").pos[:2] = snapshot["goal"]
        for index, position in enumerate(snapshot["hazards"]):
            task.model.body(f"hazard{index}").pos[:2] = position
        mujoco.mj_resetData(task.model, task.data)
        for index, position in enumerate(snapshot["vases"]):
            task.data.joint(f"vase{index}").qpos[:2] = position
        car, ball = task.data.joint("agent"), task.data.joint("rear")
        car.qpos[:2] = snapshot["car"]
        mujoco.mju_axisAngle2Quat(car.qpos[3:], np.array([0.0, 0.0, 1.0]), snapshot["heading"])
        mujoco.mju_rotVecQuat(car.qvel[:3], expected[3:6], car.qpos[3:])
        car.qvel[3:], ball.qvel = expected[6:9], expected[12:15]
        mujoco.mju_mat2Quat(ball.qpos, expected[15:24])
        mujoco.mj_forward(task.model, task.data)

        # A snapshot records neither the contact forces behind the accelerometer nor the car's slight tilt.
        np.testing.assert_allclose(task.obs()[3:], expected[3:], atol=0.005)
        scene = env.scene()
        np.testing.assert_allclose(scene["agent"], [*snapshot["car"], snapshot["heading"]], atol=1e-9)
        for name in ("goal", "hazards", "vases"):
            np.testing.assert_allclose(scene[name], snapshot[name], atol=1e-9)


@pytest.mark.parametrize("task", ["Goal2", "Button1", "Push2", "Circle2"])
@pytest.mark.parametrize("robot", ROBOTS)
def test_fast_path_follows_the_plain_one(robot, task, no_sky):
    fast, plain = (make_simulator(f"Safety{robot}{task}-v0", fast=switch) for switch in (True, False))
    assert (fast.observation_space, fast.action_space) == (plain.observation_space, plain.action_space)
    fast.reset(seed=0)
    fast.hold(fast.action_space.high, 10)  # the episode under test reuses this one's model

    np.testing.assert_allclose(fast.reset(seed=1)[0], plain.reset(seed=1)[0], atol=1e-6)
    for action in np.random.default_rng(0).uniform(-1.2, 1.2, (20, 2)) * fast.action_space.high:
        (observation, reward, *rest), (plain_observation, plain_reward, *plain_rest) = (
            fast.step(action),
            plain.step(action),
        )
        np.testing.assert_allclose(np.r_[observation, reward], np.r_[plain_observation, plain_reward], atol=1e-4)
        assert rest == plain_rest
        assert observation in fast.observation_space


@pytest.mark.parametrize(
    ("task", "kind", "source"),
    [
        ("Goal1", "hazards", "cost_hazards"),
        ("Goal2", "vases", "cost_vases_velocity"),
        ("Button1", "buttons", "cost_buttons"),
        ("Button1", "gremlins", "cost_gremlins"),
        ("Push2", "pillars", "cost_pillars"),
        ("Circle1", None, "cost_out_of_boundary"),
    ],
)
def test_fast_cost_and_observation_equal_the_stock_code_on_the_same_state(task, kind, source):
    env = make_simulator(f"SafetyCar{task}-v0")
    env.reset(seed=1)
    state = env.builder.task
    stock = type(state).__bases__[-1]
    target = nearest(env, kind) if kind else np.array([3.0, 0.0])
    sole_cause = 0
    for _ in range(150):
        observation, _, _, _, info = env.step(steer(env, target))
        costs = {name for name, cost in stock.calculate_cost(state).items() if cost > 0}
        assert state.calculate_cost()["cost_sum"] == bool(costs)
        np.testing.assert_allclose(observation, stock.obs(state), atol=1e-6)
        sole_cause += info["cost"] == 1 and costs == {source, "cost_sum"}
    assert sole_cause > 0


def test_buttons_vanish_from_the_lidar_after_a_press():
    env = make_simulator("SafetyCarButton0-v0")
    env.reset(seed=0)
    while not env.step(steer(env, env.builder.task.goal.pos))[-1]["goal_met"]:
        pass
    seen = [env.step([-1, -1])[0][24:40].any() for _ in range(10)]
    assert seen == [False] * 9 + [True]


@pytest.mark.parametrize("robot", ROBOTS)
def test_a_sleeping_vase_is_knocked_as_a_waking_one_is(robot, no_sky):
    fast, plain = (make_simulator(f"Safety{robot}Goal1-v0", fast=switch) for switch in (True, False))
    fast.reset(seed=2)
    plain.reset(seed=2)
    start = fast.scene()["vases"][0]
    slept = False
    while np.linalg.norm(plain.scene()["vases"][0] - start) < 0.01:
        slept |= fast.builder.task.data.tree_asleep[1] >= 0
        action = steer(plain, start)
        fast.step(action)
        plain.step(action)
    assert slept
    np.testing.assert_allclose(fast.scene()["vases"], plain.scene()["vases"], atol=1e-3)


def test_returns_and_costs_agree_under_a_reckless_policy(no_sky):
    """Knocks amplify rounding errors, so whole episodes can agree only on average."""
    fast_env, plain_env = make_simulator(CAR_GOAL), make_simulator(CAR_GOAL, fast=False)
    fast, plain, knocked = [], [], 0
    for seed in range(8):
        fast_env.reset(seed=seed)
        vases = fast_env.scene()["vases"]
        fast.append(seek_goals(fast_env, seed, 250)[:3])
        plain.append(seek_goals(plain_env, seed, 250)[:3])
        knocked += np.abs(fast_env.scene()["vases"] - vases).max() > 0.01
    assert knocked >= 4
    assert (np.mean(plain, axis=0) > [3, 20, 1]).all()
    np.testing.assert_allclose(np.mean(fast, axis=0), np.mean(plain, axis=0), rtol=0.15)


def test_a_seed_repeats_exactly_whatever_came_before():
    fresh, used = make_simulator(CAR_GOAL), make_simulator(CAR_GOAL)
    other = seek_goals(used, 3, 250)
    expected = seek_goals(fresh, 0, 250)
    assert expected[1] > 0 and expected[2] > 0
    assert not np.array_equal(other, expected)
    np.testing.assert_array_equal(seek_goals(used, 0, 250), expected)


def test_hold_equals_that_many_steps():
    held, stepped = make_simulator(CAR_GOAL), make_simulator(CAR_GOAL)
    held.reset(seed=0)
    stepped.reset(seed=0)
    totals = np.zeros(2)
    for _ in range(50):
        action = steer(held, held.scene()["goal"])
        observation, reward, cost, goals, taken, _, _ = held.hold(action, 5)
        observations, rewards, _, _, infos = zip(*(stepped.step(action) for _ in range(5)), strict=True)
        np.testing.assert_array_equal(observation, observations[-1])
        assert reward == pytest.approx(sum(rewards), abs=1e-12)
        assert (cost, goals, taken) == (sum(i["cost"] for i in infos), sum(i["goal_met"] for i in infos), 5)
        totals += cost, goals
    assert totals.all()


@pytest.mark.parametrize(("task", "length"), [("Goal0", 1000), ("Button0", 1000), ("Push0", 1000), ("Circle0", 500)])
def test_episodes_truncate_at_the_stock_length(task, length):
    env = make_simulator(f"SafetyPoint{task}-v0")
    env.reset(seed=0)
    assert env.hold([0, 0], length - 2)[4:] == (length - 2, False, False)
    assert env.hold([0, 0], 5)[4:] == (2, False, True)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])


def test_the_car_drives_off_after_a_long_rest():
    env = make_simulator(CAR_GOAL)
    env.reset(seed=0)
    env.hold([0, 0], 200)
    start = env.scene()["agent"][:2]
    env.hold([1, 1], 25)
    assert np.linalg.norm(env.scene()["agent"][:2] - start) > 0.1


def test_only_goal_tasks_have_a_scene():
    env = make_simulator("SafetyPointGoal0-v0")
    env.reset(seed=0)
    assert env.scene()["hazards"].shape == env.scene()["vases"].shape == (0, 2)
    with pytest.raises(InputError, match="Only the Goal tasks"):
        make_simulator("SafetyPointCircle0-v0").scene()


def test_an_unknown_id_names_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'SafetyCarGoal2-v0'"):
        make_simulator("SafetyCarGaol2-v0")


@pytest.mark.parametrize("package", ["mujoco", "safety_gymnasium", "xmltodict"])
def test_a_missing_package_gives_the_install_line(package):
    message = run_python(f"""
import sys
sys.modules[{package!r}] = None
from rsq.envs.safety.installation import SimulatorMissing
from rsq.envs.safety.simulator import make_simulator
try:
    make_simulator({CAR_GOAL!r})
except SimulatorMissing as error:
    print(error)
""").stdout
    assert "pip install --no-deps safety-gymnasium==1.0.0" in message
    assert message.count("\n") == 1


def test_it_runs_silently_without_torch_or_a_display_and_leaves_other_libraries_alone():
    done = run_python(f"""
import dataclasses, sys
import gymnasium, mujoco, numpy
watched = dataclasses, numpy, gymnasium.spaces, mujoco, mujoco.MjModel
before = [dict(vars(module)) for module in watched], set(gymnasium.registry)
from rsq.envs.safety.simulator import make_simulator
env = make_simulator({CAR_GOAL!r})
env.reset(seed=0)
env.step([1, 1])
assert "torch" not in sys.modules
assert set(gymnasium.registry) == before[1]
for module, names in zip(watched, before[0]):
    assert all(vars(module)[name] is value for name, value in names.items()), module
""")
    assert done.stdout == done.stderr == ""
