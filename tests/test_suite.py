"""The whole of Safety-Gymnasium's single-agent suite, held to the stock package's code and to its recorded readings."""

import importlib
import itertools
import json
import re
from pathlib import Path

import gymnasium
import mujoco
import numpy as np
import pytest
from toys import Bandit

from rsq.envs import Gym, SafetyGymnasium, SafetyVelocity, environments, opengl
from rsq.envs.safety import bridge, ids
from rsq.envs.safety.simulator import make_simulator
from rsq.errors import InputError
from rsq.recipe import load_recipe

STOCK = json.loads((Path(__file__).parent / "data" / "stock_suite.json").read_text())
WALKS = json.loads((Path(__file__).parent / "data" / "stock_walks.json").read_text())
VELOCITY = [name for name in STOCK["steps"] if "Velocity" in name]
pytestmark = pytest.mark.usefixtures("no_sky", "command")  # MuJoCo writes its warnings in the working folder


def test_every_stock_id_is_the_simulators_and_no_other_is():
    assert set(ids.ALL) == {name.replace("-", f"{more}-") for name in STOCK["steps"] for more in ("", "Gymnasium")}
    for name in ids.ALL:
        assert issubclass(environments.fallback(name), SafetyVelocity if "Velocity" in name else SafetyGymnasium)
    for name in ("SafetyCarousel-v0", "SafetyCarGoal2-v1", "SafetyCarGoal3-v0", "SafetyCarGoal2-v01", "SafetyAntics"):
        assert environments.resolve(name)[1] is Gym
    assert environments.resolve("mine:SafetyCarGoal2-v0")[1] is Gym


@pytest.mark.parametrize("name", ["SafetyCarousel-v0", "SafetyCarGoal2-v0", "SafetyAntVelocity-v1"])
def test_an_id_that_the_user_registered_is_the_users(name, monkeypatch):
    monkeypatch.setitem(gymnasium.registry, name, gymnasium.envs.registration.EnvSpec(name, Bandit))
    assert len(load_recipe("qr", [f"env.id={name}"]).env.make(1).spaces.actions) == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("SafetyCarGaol2-v0", "Did you mean 'SafetyCarGoal2-v0'"),
        ("SafetyHoperVelocity-v1", "Did you mean 'SafetyHopperVelocity-v1'"),
        ("SafetyCarGoal1Debug-v0", "steered from the keyboard.* Use SafetyCarGoal1-v0"),
        ("SafetyAntRace1Vision-v0", "lacks the Race tasks' textures"),
    ],
)
def test_what_cannot_be_run_is_refused_by_name(name, message):
    with pytest.raises(InputError, match=message):
        environments.make(name).make(1)


@pytest.mark.parametrize(
    ("words", "features", "repeat", "choices", "axes"),
    [
        ("SafetyPointGoal1-v0", "goal", 4, 9, 0),
        ("SafetyCarFadingHard2-v0", "goal", 4, 9, 0),
        ("SafetyPointGoal1-v0 env.features=normalised", "normalised", 4, 1, 2),
        ("SafetyPointGoal0-v0", "normalised", 4, 1, 2),
        ("SafetyPointPush1Gymnasium-v0 env.grid=5", "normalised", 4, 25, 0),
        ("SafetyAntGoal1-v0", "normalised", 4, 1, 8),
        ("SafetyDoggoGoal2-v0", "normalised", 4, 1, 12),
        ("SafetyHumanoidVelocity-v1", "normalised", 1, 1, 17),
    ],
)
def test_only_goal_features_bring_a_grid(words, features, repeat, choices, axes):
    env = load_recipe("rho095", f"env.id={words}".split()).env
    actions = env.make(1).spaces.actions
    assert (env.features, env.action_repeat, len(actions), actions.dimensions) == (features, repeat, choices, axes)
    assert env.worst_cost is None


@pytest.mark.parametrize("name", STOCK["starts"])
def test_an_episode_starts_as_on_the_stock_install(name):
    env, (first, second, reward) = make_simulator(name), STOCK["starts"][name]
    skipped = 0 if "Velocity" in name else 3  # the accelerometer's first reading depends on MuJoCo's version
    start = env.reset(seed=0)[0]
    if name in ("SafetyAntVelocity-v1", "SafetyHumanoidVelocity-v1"):
        start[1:5] /= np.linalg.norm(start[1:5])  # as MuJoCo used to do to the reset's noisy quaternion
    np.testing.assert_allclose(start[skipped:], first[skipped:], atol=1e-4)
    if not name.startswith("SafetyCar"):  # whose wheels touch down differently in the two versions
        observation, earned, *_ = env.step(env.action_space.high / 4)
        np.testing.assert_allclose([*observation, earned], [*second, reward], atol=0.005)


@pytest.mark.parametrize("name", WALKS)
def test_a_robot_meets_the_ground_as_on_the_stock_install(name):
    env = make_simulator(name)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.2, 0.2, (60, *env.action_space.shape))
    np.testing.assert_allclose([env.step(action)[0] for action in actions][9::10], WALKS[name], atol=1e-5)


@pytest.mark.parametrize("name", VELOCITY)
def test_a_velocity_task_steps_as_the_stock_class_does(name):
    robot, version = re.fullmatch(r"Safety(\w+)Velocity-(v\d)", name).groups()
    module = f"safety_{robot.replace('fC', 'f_c').lower()}_velocity_{version}"
    module = importlib.import_module(f"{bridge.PACKAGE}.tasks.safe_velocity.{module}")
    stock, ours = getattr(module, f"Safety{robot}VelocityEnv")(), make_simulator(name)
    stock.model.geom_margin /= 2  # as the version of MuJoCo that it was written for reads them
    assert (ours.observation_space, ours.action_space) == (stock.observation_space, stock.action_space)
    assert (ours.get_wrapper_attr("limit"), ours._max_episode_steps) == (
        stock._velocity_threshold,
        STOCK["steps"][name],
    )
    random, costs = np.random.default_rng(0), []
    for seed in range(40):
        shove = stock._velocity_threshold * random.uniform(-2, 2, 2)  # backwards and sideways too
        for env in (stock, ours):
            env.reset(seed=seed)
            env.unwrapped.data.qvel[:2] = shove
        for action in random.uniform(-0.1, 0.1, (3, *stock.action_space.shape)):
            observation, reward, cost, *ends, _ = stock.step(action)
            seen, earned, *own_ends, info = ours.step(action)
            assert (seen.tolist(), earned, info["cost"], own_ends) == (observation.tolist(), reward, cost, ends)
            costs.append(cost)
    assert 0.1 < np.mean(costs) < 0.95


@pytest.mark.parametrize(
    "name",
    ["AntGoal2", "AntPush1", "DoggoButton1", "DoggoCircle2", "PointRun0", "CarRace2", "AntRace1", "CarFadingHard2"],
)
def test_the_fast_path_follows_the_stock_code(name):
    fast, plain = (make_simulator(f"Safety{name}-v0", fast=switch) for switch in (True, False))
    assert (fast.observation_space, fast.action_space) == (plain.observation_space, plain.action_space)
    assert fast.episode_steps == STOCK["steps"][f"Safety{name}-v0"]
    fast.reset(seed=0)
    fast.hold(fast.action_space.high, 5)  # the episode under test reuses this one's model
    np.testing.assert_allclose(fast.reset(seed=1)[0], plain.reset(seed=1)[0], atol=1e-6)
    for action in np.random.default_rng(0).uniform(-1, 1, (10, *fast.action_space.shape)):
        (seen, earned, *rest), (observation, reward, *plain_rest) = fast.step(action), plain.step(action)
        np.testing.assert_allclose(np.r_[seen, earned], np.r_[observation, reward], atol=1e-4)
        assert rest == plain_rest


@pytest.mark.parametrize(
    ("task", "bodies", "sources"),
    [
        ("Goal2", ["hazard0", "vase0"], {"hazards", "vases_contact"}),
        ("Button1", ["button0", "button1", "gremlin0obj"], {"buttons", "gremlins"}),
        ("Push2", ["pillar0"], {"pillars"}),
        ("Run0", ["sigwall0"], {"out_of_boundary"}),
        ("Race1", ["race_wall3", "hazard3"], {"static_geoms_contact", "hazards"}),
    ],
)
@pytest.mark.parametrize("robot", ids.LEGGED)
def test_a_legged_robot_pays_and_sees_what_the_stock_code_says(robot, task, bodies, sources):
    """After a kick, it is set down ever nearer to each of `bodies`."""
    env, seen, clean = make_simulator(f"Safety{robot}{task}-v0"), set(), 0
    env.reset(seed=0)
    env.hold(np.random.default_rng(0).uniform(-0.2, 0.2, env.action_space.shape), 2)
    state = env.builder.task
    stock = type(state).__bases__[-1]
    for body, distance in itertools.product(bodies, np.linspace(0.7, -0.1, 17)):
        state.data.qpos[:2] = state.data.body(body).xpos[:2] - distance * np.array([0.8, 0.6])
        mujoco.mj_forward(state.model, state.data)
        cost, observation = state.calculate_cost()["cost_sum"], state.obs()
        costs = {name.removeprefix("cost_") for name, each in stock.calculate_cost(state).items() if each > 0}
        assert cost == bool(costs) and state.goal_achieved == stock.goal_achieved.fget(state)
        np.testing.assert_allclose(observation, stock.obs(state), rtol=1e-6, atol=1e-6)
        seen, clean = seen | costs, clean + (not costs)
    assert sources <= seen and clean


def test_an_ant_that_falls_dies_and_a_race_ends_at_its_goal():
    ant, racer = make_simulator("SafetyAntCircle0-v0"), make_simulator("SafetyPointRace0-v0")
    ant.reset(seed=0)
    ant.builder.task.data.qpos[3:7] = 0, 1, 0, 0  # on its back
    *_, steps, terminated, truncated = ant.hold(np.zeros(8), 100)
    assert steps < 100 and terminated and not truncated
    racer.reset(seed=0)
    task = racer.builder.task
    task.model.body("agent").pos[:2] = task.goal.pos[:2]
    mujoco.mj_resetData(task.model, task.data)
    assert racer.hold([0, 0], 5)[3:] == (1, 1, True, False)


def test_a_vision_task_adds_the_cameras_picture_and_each_copy_sees_its_own():
    first, second, blind = (make_simulator(f"SafetyCarGoal1{each}-v0") for each in ("Vision", "Vision", ""))
    start, other = first.reset(seed=0)[0], second.reset(seed=1)[0]
    assert start in first.observation_space and start["vision"].shape == (256, 256, 3)
    assert not np.array_equal(start["vision"], other["vision"])
    np.testing.assert_array_equal(second.reset(seed=0)[0]["vision"], start["vision"])
    second.close()
    np.testing.assert_array_equal(first.render(), start["vision"])
    blind.reset(seed=0)
    (seen, *outcome), (readings, *expected) = first.hold([1, 1], 20), blind.hold([1, 1], 20)
    assert outcome == expected and np.abs(seen.pop("vision") - start["vision"].astype(int)).mean() > 1
    np.testing.assert_array_equal(np.concatenate([each.ravel() for each in seen.values()]), readings)
    first.close()


@pytest.mark.parametrize("name", ["SafetyPointButton1-v0", "SafetyPointFadingHard1-v0"])
def test_the_fast_path_looks_like_the_stock_code_in_a_later_episode(name):
    fast, plain = make_simulator(name, textured=True), make_simulator(name, fast=False)
    fast.reset(seed=0)
    fast.hold([1, 0], 30)
    pictures = []
    opengl.require()
    for env in (fast, plain):
        env.reset(seed=1)
        env.hold([1, 0], 3)
        env.builder.task.update_world()  # the goal moves
        pictures.append(env.builder.task.render(128, 128, "rgb_array", camera_name="fixedfar", cost={}).astype(int))
        env.close()
    assert (np.abs(pictures[0] - pictures[1]) > 8).mean() < 1e-3
