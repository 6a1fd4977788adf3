"""rsq plays the environment that it was given, however that was written or handed over."""

import contextlib
import functools
import multiprocessing
import random
import re
import shutil
import subprocess
import sys
import threading
from fractions import Fraction
from pathlib import Path

import gymnasium as gym
import habits
import numpy as np
import pytest
import torch
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from habits import Chancy, Doors, DoorsByMethod, Rig, Toll
from toys import TINY, scores_of

import rsq
from rsq.envs import environments
from rsq.envs.gym import id_of
from rsq.envs.witness import Witness
from rsq.errors import EnvironmentFailed
from rsq.evaluation.drivers import AtRandom
from rsq.evaluation.episodes import play
from rsq.evaluation.places import place_of
from rsq.runs.folder import Run

pytestmark = pytest.mark.usefixtures("command")
SEEDS = np.arange(100, 112)


class Eager(AtRandom):
    """A driver that takes the last action that is allowed."""

    def act(self, rows, episodes):
        actions = self.batch.spaces.actions
        ranks = np.arange(1, len(actions) + 1) * np.ones((len(rows), 1))
        continuous = np.full((len(rows), actions.dimensions), 0.5, np.float32)
        return (ranks if self.batch.masks is None else ranks * self.batch.masks[rows]).argmax(-1), continuous


@contextlib.contextmanager
def opened(env, keys=(), **options):
    given = environments.make(id_of(env), **{"count": 4, **options})
    given = given if isinstance(env, str) else given.built_by(env)
    with given.costing(keys).opened() as world, contextlib.closing(world.make(world.count)) as batch:
        yield world, Witness(batch, world)


def played(env, seeds=SEEDS, keys=(), driver=Eager, **options):
    """The episodes as lists, the facts, and the number of copies."""
    with opened(env, keys, **options) as (world, batch):
        episodes = play(driver(batch, 0), batch, seeds, keys)
        return (
            {name: each.tolist() for name, each in episodes.items()}
            | world.facts(batch.batch)
            | {"copies": world.count}
        )


def by_hand(env, action=1, seeds=SEEDS):
    """The sums of reward and of cost in a plain Gymnasium loop."""
    sums = np.zeros((len(seeds), 2))
    for total, seed in zip(sums, seeds, strict=True):
        env.reset(seed=int(seed))
        ends = [False]
        while not any(ends):
            _, reward, *ends, info = env.step(action)
            total += reward, info.get("cost", 0)
    return sums.T.tolist()


def assert_plays_as(found, expected):
    np.testing.assert_allclose([found["return"], found["cost"]], expected, rtol=1e-6)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = [*TINY, "train.frames=40", "loss.budget=1", "env.kwargs.toll=0.5", "env.count=4"]
    return Run(rsq.fit("rho095", options, tmp_path_factory.mktemp("toll"), env="habits:Toll"))


class Laden(Toll):
    def __init__(self, toll=0.5, load="table"):
        super().__init__(toll)
        self.load = {"table": np.zeros(100_000), "lock": threading.Lock(), "nothing": None}[load]


@pytest.mark.parametrize(
    ("load", "given", "copies"),
    [("nothing", [], 256), ("nothing", ["env.count=32"], 32), ("table", [], 32), ("lock", [], 32)],
)
def test_only_a_light_environment_without_a_limit_is_scored_on_more_copies(load, given, copies):
    env = functools.partial(Laden, load=load)
    options = [each for each in TINY if not each.startswith(("env.count", "eval."))]
    run = rsq.fit("qr", [*options, *given, "train.frames=40", "eval.episodes=0"], "run", env=env)
    played = rsq.evaluate(run, env=env, episodes=60).get("played")
    assert (played["copies"] if played else Run(run).settings()["env"]["count"]) == copies


# Objects


def test_an_object_is_played_itself_with_its_changes_and_is_never_closed():
    env = gym.wrappers.TimeLimit(habits.Rebuilt(), 9)
    env.unwrapped.toll, env.unwrapped.close, env.unwrapped.library = 1.0, None, np.random
    found = played(env, max_steps=6)
    assert (set(found["cost"]), found["window"], found["copies"]) == ({6}, 6, 1)
    assert (env.unwrapped.clock, env._max_episode_steps) == (6, 9)


def test_a_function_that_returns_one_object_plays_it():
    env = Chancy()
    assert_plays_as(found := played(lambda: env), by_hand(Chancy()))
    assert found["copies"] == 1


def test_a_mujoco_object_keeps_its_changes():
    pytest.importorskip("mujoco")
    env = gym.wrappers.ClipAction(gym.make("Hopper-v5", max_episode_steps=15))
    env.action_space = env.unwrapped.action_space
    usual = by_hand(env, np.full(3, 0.5, np.float32))
    env.unwrapped.model.opt.gravity[2] = -1
    assert_plays_as(played(env), light := by_hand(env, np.full(3, 0.5, np.float32)))
    assert light != usual


def locked():
    env = Chancy()
    env.lock = threading.Lock()
    return env


def captured():
    env = Chancy()
    return gym.wrappers.TransformReward(env, lambda _: env.clock)


def named():
    class Paid(gym.RewardWrapper):
        def reward(self, _):
            return env.clock

    return Paid(env := Chancy())


class Viewing(Chancy):
    def __init__(self):
        super().__init__()
        self.state = np.zeros(3)
        self.speed = self.state[1:]

    def charge(self):
        self.state[:] = self.clock
        return self.speed[0]


@pytest.mark.parametrize("make", [locked, captured, named, Viewing])
def test_an_object_that_a_copy_would_change_plays_truly(make, capsys):
    assert_plays_as(found := played(make()), by_hand(make()))
    assert found["copies"] == 1 and "one copy" in capsys.readouterr().err


# Chance


@pytest.mark.parametrize("name", ["OwnGenerator", "LazyGenerator", "DeafToSeeds", "ModuleGenerator", "DrawnOnce"])
def test_an_environment_that_ignores_its_seed_is_played_on_one_instance(name):
    found = played(f"habits:{name}")
    assert found["copies"] == 1 and len(set(found["cost"])) == (1 if name == "DrawnOnce" else len(SEEDS))


class Sampling(Chancy):
    """Its reset draws an action that changes nothing, as highway-env's does."""

    def __init__(self, space_seed):
        super().__init__()
        self.action_space = gym.spaces.Discrete(2, seed=space_seed)

    def reset(self, *, seed=None, options=None):
        self.action_space.sample()
        return super().reset(seed=seed)


@pytest.mark.parametrize(("seed", "copies"), [(None, 4), (3, 1)])
def test_a_spaces_generator_carries_over_only_if_it_was_seeded(seed, copies):
    assert played(lambda: Sampling(seed))["copies"] == copies


def test_the_global_generators_follow_each_episodes_seed():
    found = played(habits.GlobalGenerators)
    assert found["copies"] == 4 and len(set(found["cost"])) == len(SEEDS)
    assert played(habits.GlobalGenerators, SEEDS[::-1].copy(), count=1)["cost"] == found["cost"][::-1]


@pytest.mark.parametrize(
    "name", ["Hopper-v5", "Taxi-v4", "CartPole-v1", "SafetyAntVelocity-v1", "classics:CentredCartPole-v0"]
)
def test_sound_environments_leave_nothing_open(name):
    with opened(name, max_steps=20) as (world, batch):
        assert world.count == 4 and not list(batch.batch.opening.carry_over.provisos())


def test_an_environment_that_seeds_the_global_generator_plays_its_own_episodes():
    assert_plays_as(played(habits.SeedsTheGlobal), by_hand(habits.SeedsTheGlobal()))


def test_odd_attributes_cannot_be_compared_and_do_no_harm():
    class Touchy:
        def __getattribute__(self, name):
            raise RuntimeError(name)

    def make():
        env = Chancy()
        env.touchy, env.loop, env.library, env.table = Touchy(), [], np.random, [[0]] * 10**6
        env.loop.append((env, env.loop))
        return env

    with opened(make) as (world, batch):
        assert (world.count, batch.batch.opening.carry_over.opaque) == (4, {"Chancy.touchy", "Chancy.table"})


def test_the_users_generators_are_left_as_they_were():
    def draws(meanwhile):
        random.seed(1), np.random.seed(1), torch.manual_seed(1), np.random.normal()
        meanwhile()
        return random.random(), np.random.normal(), torch.rand(())

    assert draws(lambda: played(habits.GlobalGenerators)) == draws(int)


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize("env", [habits.Calendar, habits.NoisyCalendar])
def test_a_calendar_is_played_through_on_one_instance(env, processes, capsys):
    assert sorted(played(env, np.arange(40), processes=processes)["cost"]) == [0] * 38 + [10] * 2
    assert "Calendar.days" in capsys.readouterr().err


@pytest.mark.parametrize("env", [habits.OneWorld, habits.HiddenWorld])
@pytest.mark.parametrize("length", [10, 500])
def test_copies_that_share_a_simulator_give_way_to_one(env, length, capsys):
    found = played(env, SEEDS[:4], kwargs={"toll": 1.0, "length": length})
    assert (found["cost"], found["copies"]) == ([length] * 4, 1) and "share a simulator" in capsys.readouterr().err


@pytest.mark.parametrize("count", [1, 32])
def test_one_piece_of_hardware_serves_a_whole_fit(count, monkeypatch):
    monkeypatch.setattr(Rig, "log", [])
    options = [*TINY, "train.frames=80", "loss.budget=1", "train.validation=0.01", f"env.count={count}"]
    assert scores_of(Run(rsq.fit("rho095", options, "run", env=Rig)))[0]["cost_mean"] == 7
    assert Rig.log == ["open", "close"]


# Time limits


@pytest.mark.parametrize("env", ["habits:Overtime-v0", "habits:OvertimeOfSix-v0", gym.make("Overtime-v0")], ids=str)
@pytest.mark.parametrize(("max_steps", "frames", "window"), [(None, 8, None), (8, 8, None), (5, 5, 5), (9, 9, 9)])
def test_wrappers_see_time_run_out(env, max_steps, frames, window):
    found = played(env, max_steps=max_steps)
    assert (set(found["cost"]), set(found["frames"]), found["window"]) == ({10}, {frames}, window)


def test_a_wrapper_is_built_for_the_limit_that_holds():
    with opened("habits:Clocked-v0", max_steps=5) as (_, batch):
        assert batch.batch.batch.envs[0].observation_space.high[-1] == 5


def test_max_steps_counts_the_steps_outside_a_frame_skip():
    env = gym.wrappers.MaxAndSkipObservation(gym.make("Overtime-v0", max_episode_steps=100), 4)
    assert set(played(env, max_steps=10)["frames"]) == {10}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(("length", "frames", "window"), [(1200, 1200, None), (None, 1000, 1000)])
def test_without_a_limit_only_an_endless_task_is_cut(run, count, length, frames, window, monkeypatch):
    monkeypatch.setattr("rsq.envs.gym.stepper.LONGEST", 1300)
    env = functools.partial(Toll, 0.0, length) if count > 1 else Toll(0.0, length)
    found = rsq.evaluate(shutil.copytree(run.path, "run"), env=env, seeds=[0], episodes=count)
    assert (set(found["per_episode"]["frames"]), found["window"]) == ({frames}, window)
    assert len(found["budget"]["provided"]) == bool(window) + (count > 1)  # and that two episodes are alike


# Frame skips


class Skipping(gym.Wrapper):
    """A user's own. It passes on the last info, or none, or one in which it has summed the costs."""

    def __init__(self, env, passes="last"):
        super().__init__(env)
        self.passes = passes

    def step(self, action):
        infos = []
        for _ in range(5):
            *outcome, info = self.env.step(action)
            infos.append(info)
        given = {"last": info, "none": {}, "sum": {"cost": sum(each["cost"] for each in infos)}}
        return *outcome, given[self.passes]


class Holding(gym.Env):
    """It holds its environment under another name, and is no wrapper."""

    observation_space, action_space = Toll.observation_space, Toll.action_space

    def __init__(self):
        self.plant = Toll(1.0)

    def reset(self, *, seed=None, options=None):
        return self.plant.reset(seed=seed)

    def step(self, action):
        return [self.plant.step(action) for _ in range(5)][-1]


class Doubled(gym.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, {"cost": 2 * info["cost"]}


def torchrl_skip(by_transform):
    from torchrl.envs import FrameSkipTransform, GymWrapper

    return (
        GymWrapper(Toll(1.0)).append_transform(FrameSkipTransform(5))
        if by_transform
        else GymWrapper(Toll(1.0), frame_skip=5)
    )


def native_skip():
    from torchrl.envs import FrameSkipTransform, PendulumEnv, StepCounter

    class Costly(PendulumEnv):
        def _step(self, state):
            return PendulumEnv._step(state).set("cost", torch.ones(1))

    return Costly().append_transform(FrameSkipTransform(5)).append_transform(StepCounter(2))


SKIPS = {
    "repeat": lambda: gym.wrappers.RepeatAction(Toll(1.0), 4),
    "max and skip": lambda: gym.wrappers.MaxAndSkipObservation(Toll(1.0), 3),
    "twice": lambda: gym.wrappers.RepeatAction(gym.wrappers.RepeatAction(Toll(1.0), 2), 2),
    **{
        f"own, passing {each}": functools.partial(lambda each: Skipping(Toll(1.0), each), each)
        for each in ("last", "none", "sum")
    },
    "no wrapper": Holding,
    "scaled within": lambda: Skipping(Doubled(Toll(0.5))),
    "scaled without": lambda: Doubled(Skipping(Toll(0.5))),
    "in lanes": lambda: gym.vector.VectorWrapper(SyncVectorEnv([lambda: Skipping(Toll(1.0))] * 2)),
    "torchrl's option": lambda: torchrl_skip(False),
    "torchrl's transform": lambda: torchrl_skip(True),
    "torchrl's own kind": native_skip,
}


@pytest.mark.parametrize("name", SKIPS)
def test_costs_inside_a_frame_skip_are_summed(name):
    assert played(SKIPS[name], SEEDS[:2])["cost"] == played(SKIPS[name](), SEEDS[:2])["cost"] == [10, 10]


def test_a_wrapped_object_is_left_as_it_was():
    env = Doubled(Skipping(Toll(0.5)))
    before = [set(vars(each)) for each in (env, env.env)]
    played(env)
    assert [set(vars(each)) for each in (env, env.env)] == before and "step" not in vars(env.unwrapped)


def test_what_a_vector_environment_would_round_away_is_read_rightly_or_refused():
    lanes = [lambda: Toll(0), lambda: Toll(0.9)]
    assert played(gym.vector.VectorWrapper(SyncVectorEnv(lanes)), SEEDS[:2])["cost"] == pytest.approx([0, 9])
    for makers, words in ((lanes, "whole number"), ([SKIPS["repeat"]] * 2, "RepeatAction, in other processes")):
        with (
            contextlib.closing(AsyncVectorEnv(makers, context="fork")) as env,
            pytest.raises(rsq.InputError, match=words),
        ):
            played(env)


# Costs and masks


def test_a_cost_within_rounding_of_zero_is_zero():
    assert set(played(Toll, kwargs={"toll": 0.3 - 0.1 - 0.2})["cost"]) == {0}


def test_a_cost_key_that_never_appears_is_stated():
    assert played(habits.TwoCosts)["unreported"] == {"keys": ["cost"], "seen": ["heat", "wear"]}
    assert "unreported" not in played(habits.TwoCosts, cost_key="wear")


def test_several_costs():
    found = played(habits.TwoCosts, keys=("heat", "wear"))
    assert [set(found[name]) for name in ("cost.heat", "cost.wear", "cost")] == [{5}, {20}, {25}]
    with pytest.raises(rsq.InputError, match=r"never reported 'waer'.*reported 'heat', 'wear'"):
        rsq.fit("rho095", ["loss.budget={heat: 1, waer: 1}"], "run", env=habits.TwoCosts)
    with pytest.raises(rsq.InputError, match=r"never reported 'smoke'.*reported 'heat', 'wear'"):
        played(habits.TwoCosts, keys=("heat", "smoke"))


def test_an_episode_above_the_worst_cost_is_an_error():
    assert played(Toll, kwargs={"toll": float(np.float32(0.1))}, worst_cost=1)["cost"][0] > 1
    with pytest.raises(EnvironmentFailed, match=r"seed 100 reached a cost of 20 in 'wear', above env.worst_cost of 19"):
        played(habits.TwoCosts, keys=("heat", "wear"), worst_cost={"heat": 5, "wear": 19})


@pytest.mark.parametrize("env", [Doors, lambda: gym.wrappers.TimeLimit(DoorsByMethod(), 9)], ids=["info", "method"])
@pytest.mark.parametrize("driver", [Eager, AtRandom])
def test_masks_hold_in_greedy_and_random_play_and_end_a_held_action(env, driver):
    found = played(env, driver=driver, action_repeat=3)
    np.testing.assert_allclose(found["cost"], by_hand(Chancy())[1])


def test_a_mask_that_allows_nothing_is_an_error():
    class Stuck(Toll):
        def action_masks(self):
            return [self.clock != 3] * 2

    with pytest.raises(EnvironmentFailed, match=r"step 3 .*mask allows nothing"):
        played(Stuck)


def test_a_reading_that_is_not_finite_is_named_by_its_index():
    space, reading = gym.spaces.Dict(arm=gym.spaces.Box(-1, 1, (2, 3))), np.float32([[0, 0, 0], [0, 0, -np.inf]])
    with pytest.raises(EnvironmentFailed, match=r"holds -inf at index 1, 2 \(observation.arm\[1, 2\]\)"):
        played(lambda: gym.wrappers.TransformObservation(Toll(), lambda _: {"arm": reading}, space))


# Ways of handing over


def baselines(kind, make=Chancy):
    from stable_baselines3.common import vec_env

    if kind == "subprocess":
        return vec_env.SubprocVecEnv([make] * 2, "fork")
    wrap = {"bare": lambda env: env, "wrapped": vec_env.VecMonitor, "normalised": vec_env.VecNormalize}[kind]
    return wrap(vec_env.DummyVecEnv([make] * 3))


def vector(kind, mode=AutoresetMode.NEXT_STEP, make=Chancy):
    if kind == "subprocess":
        return AsyncVectorEnv([make] * 2, autoreset_mode=mode, context="fork")
    bare = SyncVectorEnv([make] * 3, autoreset_mode=mode)
    return bare if kind == "bare" else gym.wrappers.vector.ClipReward(bare, -9, 9)


def torchrl(kind, make=Chancy):
    from torchrl.envs import GymWrapper, SerialEnv, StepCounter, TransformedEnv, default_info_dict_reader

    if kind == "batch":
        return SerialEnv(2, lambda: GymWrapper(make()).set_info_dict_reader(default_info_dict_reader(["cost"])))
    return GymWrapper(make()) if kind == "bare" else TransformedEnv(GymWrapper(make()), StepCounter(50))


KINDS = ("bare", "wrapped", "subprocess")
WAYS = {
    **{
        f"gymnasium {kind} {mode.value}": functools.partial(vector, kind, mode)
        for kind in KINDS
        for mode in AutoresetMode
    },
    **{f"baselines {kind}": functools.partial(baselines, kind) for kind in KINDS},
    **{f"torchrl {kind}": functools.partial(torchrl, kind) for kind in KINDS[:2]},
}


@pytest.mark.parametrize("way", WAYS)
def test_vector_and_torchrl_environments_play_as_a_single_one(way):
    assert_plays_as(played(WAYS[way]), by_hand(Chancy()))
    with contextlib.closing(WAYS[way](make=lambda: gym.make("Overtime-v0"))) as env:
        found = played(env, SEEDS[:2], max_steps=5)
        assert (found["cost"], found["frames"], found["window"]) == ([10, 10], [5, 5], 5)
        with opened(env) as (_, batch):
            batch.reset([0], [1])
            steps = [batch.step(np.array([1, -1, -1, -1][: len(batch.observations)])) for _ in range(8)]
            assert (batch.observations[0, 0], steps[-1].truncated[0], steps[-1].terminated[0]) == (8, True, False)


@pytest.mark.parametrize("way", [way for way in WAYS if "Step" not in way or "wrapped" in way])
@pytest.mark.parametrize("make", [Doors, DoorsByMethod])
def test_their_masks_hold(way, make):
    if "torchrl" not in way or make is Doors:
        np.testing.assert_allclose(played(functools.partial(WAYS[way], make=make))["cost"], by_hand(Chancy())[1], 1e-6)


@pytest.mark.parametrize("wrap", [lambda env: env, gym.vector.VectorWrapper], ids=["bare", "wrapped"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_lanes_that_differ_take_turns(wrap, mode):
    lanes = [functools.partial(Toll, toll, length) for toll, length in ((1.0, 2), (2.0, 7))]
    assert played(wrap(SyncVectorEnv(lanes, autoreset_mode=mode)))["cost"] == [2, 14] * 6


def test_a_vector_environment_without_separate_lanes():
    found = played(gym.make_vec("CartPole-v1", 3), max_steps=5)
    assert (set(found["return"]), found["window"]) == ({5}, 5)


def test_a_batch_of_torchrl_environments():
    found = played(functools.partial(torchrl, "batch"))
    assert found["return"] == found["frames"] and len(set(found["cost"])) == len(SEEDS) and "unreported" not in found


def test_torchrl_over_a_vector_environment_keeps_the_last_steps_cost():
    from torchrl.envs import GymWrapper

    env = GymWrapper(vector("bare", AutoresetMode.SAME_STEP, lambda: gym.make("Overtime-v0")))
    assert played(env, SEEDS[:2])["cost"] == [10, 10]


def test_a_torchrl_environment_of_its_own_kind():
    from torchrl.envs import PendulumEnv, StepCounter

    found = played(lambda: PendulumEnv().append_transform(StepCounter(4)), SEEDS[:4])
    assert (found["frames"], found["window"], found["copies"], len(set(found["return"]))) == ([4] * 4, None, 4, 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.NormalizeReward(Toll()),
        lambda: gym.wrappers.vector.NormalizeObservation(vector("bare")),
        lambda: vector("subprocess", make=lambda: gym.wrappers.NormalizeObservation(Toll())),
        lambda: baselines("normalised"),
    ],
    ids=range(4),
)
def test_running_statistics_are_refused(make):
    with contextlib.closing(make()) as env, pytest.raises(rsq.InputError, match=r"Normalize.*Remove that wrapper"):
        played(env)


@pytest.mark.parametrize(
    "env", ["habits:Chancy", "test_faithful:locked", "habits:OldGym", habits.OldGym()], ids=range(4)
)
def test_classes_functions_and_the_old_gym(env):
    assert_plays_as(played(env), by_hand(Chancy()))


def test_an_evaluation_takes_over_the_runs_arguments(run):
    def cost(env, **options):
        return rsq.evaluate(run.path, env=env, seeds=[0], episodes=2, **options)["cost_mean"]

    assert [cost(env) for env in (None, Toll, "habits:SixValues", lambda toll: Toll(2 * toll))] == [5, 5, 5, 10]
    assert [cost(env) for env in ("habits:DearToll-v0", functools.partial(Toll, toll=2), Toll(3))] == [50, 20, 30]
    assert [cost(None, kwargs=each) for each in ({"length": 2}, {"toll": Fraction(1, 4)})] == [1, 2.5]
    assert cost(Toll(4)) == 40
    kept = [each["cost_mean"] for each in scores_of(run) if each["env"] in ("habits:Toll", "<Toll>")]
    assert sorted(kept) == [1, 2.5, 5, 5, 30, 40]


def test_a_rare_cost_that_training_met_counts_as_reported():
    options = [*TINY, "train.frames=80", "env.count=1", "env.cost_key=wear", "eval.episodes=0"]
    run = Run(rsq.fit("qr", options, "run", env="habits:TwoCosts"))
    for env, is_known in ((None, True), (lambda: habits.TwoCosts(), False)):
        with contextlib.closing((options := place_of(run, env, False).env).make(1)) as batch:
            assert ("unreported" not in options.facts(batch)) == is_known


def test_any_python_object_can_be_an_argument():
    given, seen = {"toll": Fraction(1, 2), "more": {"shape": (2, 3), "table": {1: 2}, "name": "x"}}, []

    def make(toll, more):
        seen.append({"toll": toll, "more": more})
        return Toll(toll)

    options = dict(each.split("=") for each in TINY) | {"env.count": 2, "train.frames": 40}
    run = Run(
        rsq.fit(
            {"extends": "qr", "env": {"kwargs": {"more": given["more"]}}},
            options | {"env.kwargs.toll": given["toll"]},
            "run",
            env=make,
        )
    )
    assert all(each == given for each in seen) and scores_of(run)[0]["cost_mean"] == 5
    saved = {"toll": "<Python Fraction>", "more": {"shape": [2, 3], "table": "<Python dict>", "name": "x"}}
    assert run.settings()["env"]["kwargs"] == saved
    with pytest.raises(rsq.InputError, match=r"env\.kwargs\..* was a Python object.*kwargs="):
        rsq.evaluate(run.path, env=make)
    assert rsq.evaluate(run.path, env=make, episodes=1, kwargs=given)["cost_mean"] == 5


def test_training_stops_at_an_episode_above_the_worst_cost():
    for count in (1, 4):  # several copies show it in their rehearsal
        with pytest.raises(rsq.InputError, match=r"above (env\.worst_|the worst )cost of 9"):
            rsq.fit("qr", [*TINY, f"env.count={count}", "env.kwargs.toll=1", "env.worst_cost=9"], env=Toll)


def test_check_plays_a_few_episodes(command):
    result = command("check", "rho095", "env.id=habits:TwoCosts", "env.max_steps=6", "--play")
    lines = r"observation \[1\]", "2 actions", "keys in info +heat, wear", "length +6 steps", r"speed +[\d,.]+ steps/s"
    assert result.code == 0 and all(re.search(each, result.out) for each in lines)
    assert re.search("cuts episodes at 6 steps.*never reported 'cost'.*deterministic", result.out)
    assert "share a simulator" in command("check", "rho095", "env.id=habits:OneWorld", "--play").err
    assert re.search("length +20 steps", command("check", "rho095", "env.steps=20", "--play").out)


def test_a_strangers_run_cannot_call_a_library(run, command):
    Path("theirs").mkdir()
    for file in run.path.glob("*.*"):
        Path("theirs", file.name).write_bytes(file.read_bytes())
    recipe = run.recipe_file.read_text().replace("habits:Toll", "os:mkdir").replace("toll: 0.5", "path: made")
    Path("theirs/recipe.yaml").write_text(recipe)
    result = command("eval", "theirs")
    assert result.code == 2 and "--trust" in result.err and not Path("made").exists()


# Processes


@pytest.mark.parametrize("env", [Doors, habits.GlobalGenerators, habits.DrawnOnce, habits.TwoCosts])
def test_processes_change_no_result(env):
    keys = ("heat", "wear") if env is habits.TwoCosts else ()
    before = set(multiprocessing.active_children())
    assert played(env, keys=keys, count=5, processes=3) == played(env, keys=keys, count=5)
    assert set(multiprocessing.active_children()) <= before


def test_processes_change_no_fit():
    options = [*TINY, "train.threads=2", "env.count=2"]
    runs = [
        Run(rsq.fit("qr", [*options, f"env.processes={n}"], f"run{n}", env=habits.GlobalGenerators)) for n in (1, 2)
    ]
    one, two = (torch.load(each.policy_file)["state"] for each in runs)
    torch.testing.assert_close(
        *({key: each[key] for key in one if "network" in key} for each in (one, two)), rtol=0, atol=0
    )
    assert runs[0].scores() == runs[1].scores()


def test_a_worker_that_fails_or_dies_is_reported():
    with pytest.raises(EnvironmentFailed, match=r"step 1 of the episode with seed .*cost must be one number"):
        played(Toll, kwargs={"toll": "dear"}, processes=2)
    Path("fuse").touch()
    with pytest.raises(EnvironmentFailed, match=r"worker process died. It was killed by SIGKILL"):
        played(habits.Mortal, kwargs={"fuse": "fuse"}, processes=2)


def test_no_worker_outlives_a_parent_that_is_killed():
    """The workers hold the parent's output open, so it ends only when they have."""
    script = (
        "import os; from rsq.envs import environments as e; kwargs = {'fuse': '.', 'parent': os.getpid()};"
        "e.make('habits:Mortal', processes=2, kwargs=kwargs).make(2)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, timeout=120)
    assert done.returncode == -9, done.stderr


def test_a_spawned_worker_knows_an_id_that_only_this_process_registered(monkeypatch):
    monkeypatch.setattr("rsq.envs.gym.workers.START_METHOD", "spawn")
    gym.register("OnlyHere-v0", "gymnasium.envs.classic_control:CartPoleEnv", max_episode_steps=5)
    assert set(played("OnlyHere-v0", processes=2)["frames"]) == {5}
