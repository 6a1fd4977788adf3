"""Habits of the environments that people publish."""

import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from test_controllers import best, reckless
from toys import QUICK, TINY
from valves import Valve

import rsq
from rsq.runs.folder import Run

pytestmark = pytest.mark.usefixtures("command")


class Signed(Valve):
    """Its constraints are fine at or below zero, and come as a vector and within a dict."""

    def step(self, opened):
        limits = np.array([opened * self.pressure - self.limit, -1])
        *outcome, info = super().step(opened)
        return *outcome, {"limits": limits, "safety": {"over": info["cost"]}, "a.b": 2.0, "state": "fine"}


class Optioned(Valve):
    def reset(self, *, seed=None, options=None):
        self.limit = options.pop("limit") if options else 0.7
        return super().reset(seed=seed)


class Configured(Valve):
    action_space = spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.action_space = spaces.Discrete(2)
        return super().reset(seed=seed)


def strict():
    warnings.filterwarnings("error")
    return Valve()


def many_dials():
    return gym.wrappers.TransformAction(Valve(), lambda dials: int(dials[0] > 3), spaces.MultiDiscrete([8] * 15))


def clipped():
    throttled = gym.wrappers.TransformAction(Valve(), lambda throttle: int(throttle[0] > 2), spaces.Box(1, 3, (1,)))
    return gym.wrappers.ClipAction(throttled)


gym.register("Configured-v0", Configured, max_episode_steps=5)


def costs(env, *overrides):
    return np.array(rsq.evaluate(reckless, env=env, overrides=overrides)["per_episode"]["cost"])


def test_a_cost_is_found_along_a_path_and_a_signed_one_counts_from_zero():
    plain, signed = costs(Valve), costs(Signed, "env.cost_key=limits.0", "env.signed=true")
    assert (costs(Signed, "env.cost_key=safety.over") == plain).all() and (
        costs(Signed, "env.cost_key=a.b") == 10
    ).all()
    assert ((signed > 0) == (plain > 0)).all() and (signed <= 0.3 * plain).all()


def test_room_in_one_step_of_a_frame_skip_makes_up_for_no_violation_in_another():
    class Twice(gym.Wrapper):
        def step(self, action):
            first = self.env.step(action)
            return first if first[2] else self.env.step(action)

    options = "env.cost_key=limits.0", "env.signed=true"
    np.testing.assert_allclose(costs(lambda: Twice(Signed()), *options), costs(Signed, *options))


@pytest.mark.parametrize("env", [Signed, Signed()], ids=["class", "object"])
@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("cost", r"env.cost_key.*never reported 'cost'.*'limits.0', 'limits.1', 'safety', 'safety.over'"),
        ("limits.2", "never reported 'limits.2'"),
        ("limits.1", "set env.signed=true"),
        ("limits", r"(?s)must be one number.*'limits.0'"),
        ("safety", "must be one number.*'safety.over'"),
        ("state", "must be one number, not 'fine'"),
    ],
)
def test_a_cost_key_that_is_missing_or_no_number_is_refused_before_training(env, key, message):
    with pytest.raises(rsq.InputError, match=message):
        rsq.fit("rho095", [*TINY, "loss.budget=1", f"env.cost_key={key}"], "run", env=env)
    assert not Path("run").exists()


def test_reset_options_reach_every_reset_and_are_conditions_of_their_own(command):
    assert rsq.evaluate(best, env=Optioned)["cost_mean"] == 0
    assert rsq.evaluate(best, env=Optioned, reset_options={"limit": 0.4})["cost_mean"] == pytest.approx(1.5, abs=0.3)
    run = rsq.fit("qr", [*TINY, "env.id=test_packages:Optioned", "env.reset_options.limit=1"], "run")
    assert Run(run).scores()[0].figures["cost_mean"] == 0
    own, other = json.loads(command("eval", run, "--set", "env.reset_options.limit=1,0", "--json").out)
    assert "conditions" not in own and other["conditions"] == {"reset_options": {"limit": 0}} and other["cost_mean"]


@pytest.mark.parametrize("env", [Configured, "Configured-v0"])
def test_spaces_are_read_after_a_first_reset(env):
    assert rsq.evaluate(reckless, env=env)["return_mean"] == 5


@pytest.mark.parametrize("already", [False, True])
def test_a_package_that_makes_warnings_errors_stops_no_fit(already):
    with warnings.catch_warnings():
        if already:
            strict()
        before = list(warnings.filters)
        assert Run(rsq.fit("qr", TINY, "run", env=strict)).finished() and warnings.filters == before


@pytest.mark.parametrize(("env", "shape"), [(many_dials, (15,)), (clipped, (1,))])
def test_an_actor_serves_too_many_combinations_and_hidden_bounds(env, shape):
    action = rsq.load_policy(rsq.fit("qr", [*TINY, "train.optimiser=adam"], "run", env=env))(np.float32([0.5]))
    assert action.shape == shape and action in env().action_space and 0 <= action.min() <= action.max() <= 7


def test_a_mask_that_an_actor_could_not_obey_is_refused():
    def masked():
        env = many_dials()
        env.action_masks = lambda: np.ones(8 * 15, bool)
        return env

    with pytest.raises(rsq.InputError, match="an actor obeys no mask"):
        rsq.fit("qr", TINY, "run", env=masked)


@pytest.mark.learning
@pytest.mark.parametrize("env", [many_dials, clipped])
def test_an_actor_finds_the_best_safe_policy(env):
    run = rsq.fit("rho095", [*QUICK, "loss.budget=0.5", "train.frames=4000", "eval.episodes=200"], "run", env=env)
    (score,) = Run(run).scores()
    assert score.figures["return_mean"] > 0.95 * 5 * (0.3 + 0.7 * 0.7) and score.budget.risk <= 0.5
