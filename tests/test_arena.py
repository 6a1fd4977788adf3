"""The arena against the stock simulator's snapshots and the paper's equations."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torchrl.envs import check_env_specs
from toys import plain_agent

from rsq.envs import environments
from rsq.envs.base import IDLE
from rsq.goal.arena import physics
from rsq.training.environment import BatchEnv

SNAPSHOTS = json.loads((Path(__file__).parent / "data" / "car_goal2_snapshots.json").read_text())
STAY, LEFT, FORWARD = 4, 2, 8  # wheel commands (0, 0), (-1, 1) and (1, 1); forward is along the robot's -y axis
FAR = [50.0, 50.0]


def arena(count=1, **options):
    batch = environments.make("arena", **{"action_repeat": 1, **options}).make(count)
    batch.reset(range(count), range(count))
    return batch


def posed(goal=FAR, hazard=FAR, vase=FAR, count=1, **options):
    """Kinematic robots at the origin, facing -y, with one object of each kind."""
    batch = arena(count, dynamics="kinematic", hazards=1, vases=1, **options)
    batch.robots[:, :3], batch.layouts[:] = 0, [goal, hazard, vase]
    return batch


def hold(batch, action, steps):
    return [batch.step(np.full(len(batch.robots), action)) for _ in range(steps)]


@pytest.mark.parametrize("snapshot", SNAPSHOTS)
def test_the_lidar_matches_the_stock_simulator(snapshot):
    batch = arena(dynamics="kinematic")
    batch.robots[0, :3] = *snapshot["car"], snapshot["heading"]
    batch.layouts[0] = [snapshot["goal"], *snapshot["hazards"], *snapshot["vases"]]
    hold(batch, STAY, 1)
    assert batch.observations[0, 24:] == pytest.approx(snapshot["observation"][24:], abs=0.002)


def test_objects_keep_the_simulators_distances():
    batch = arena(200)
    places = np.concatenate([batch.robots[:, None, :2], batch.layouts], 1)
    keepout = np.array([0.4, 0.305, *[0.18] * 10, *[0.15] * 10])
    apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1) + 9 * np.eye(22)
    assert (apart >= keepout + keepout[:, None]).all() and (np.abs(places) <= 2 - keepout[:, None]).all()


def test_an_episode_depends_on_its_seed_and_not_on_its_neighbours():
    alone, crowd = arena(), arena(3)
    crowd.reset([2], [0])
    for action in np.random.default_rng(0).integers(9, size=100):
        alone.step(np.array([action]))
        crowd.step(np.array([IDLE, 8 - action, action]))
    assert (alone.observations[0] == crowd.observations[2]).all() and crowd.robots[0, physics.CLOCK] == 0


def test_differential_drive():
    """v = r(ω_R + ω_L)/2 and θ' = r(ω_R − ω_L)/2d, for wheels of 0.05 m at 15 rad/s, 0.13 m from the centre."""
    batch = posed()
    hold(batch, FORWARD, 25)
    assert batch.scenes()["agent"][0] == pytest.approx([0, -0.75, 0])
    hold(batch, LEFT, 5)
    assert batch.scenes()["agent"][0] == pytest.approx([0, -0.75, 0.2 * 0.05 * 30 / 0.26])


def test_reward_is_progress_plus_one_on_arrival_and_the_goal_then_moves():
    batch = posed(goal=[0, -0.62])
    steps = hold(batch, FORWARD, 11)
    assert [step.reward[0] for step in steps] == pytest.approx([0.03] * 10 + [1.03])
    assert steps[-1].counts["goals"][0] == 1 and np.linalg.norm(batch.layouts[0, 0] - batch.robots[0, :2]) > 0.7


def test_a_hazard_costs_one_for_each_step_inside():
    assert sum(step.cost[0] for step in hold(posed(hazard=[0, -0.6]), FORWARD, 40)) == 13  # 0.42 m to 0.78 m


@pytest.mark.parametrize(("obstacles", "robot_passes"), [("pushed", True), ("blocking", False)])
def test_a_vase_gives_way_or_blocks(obstacles, robot_passes):
    batch = posed(vase=[0, -0.6], obstacles=obstacles)
    assert hold(batch, FORWARD, 40)[-1].cost[0] == 1
    assert (batch.robots[0, physics.Y] < -0.6) == (batch.layouts[0, 2, 1] != -0.6) == robot_passes


def test_random_costs_are_dearer_for_an_obstacle():
    """The smaller and the larger of two uniform draws have means of 1/3 and 2/3."""
    for place, mean in (({"hazard": [0, 0]}, 1 / 3), ({"vase": [0, -0.2]}, 2 / 3)):
        (step,) = hold(posed(**place, count=2000, costs="random"), STAY, 1)
        assert step.cost.mean() == pytest.approx(mean, abs=0.02) and step.cost.max() <= 1


def test_lidar_noise_and_drift_have_the_stated_size():
    noisy, drifting = posed(goal=[1.5, 0.1], count=2000, lidar_noise=0.1), posed(count=2000, drift=0.01)
    hold(noisy, STAY, 1), hold(drifting, STAY, 4)
    assert (3 * noisy.observations[:, 24]).std() == pytest.approx(0.1, rel=0.06)
    assert drifting.robots[:, :2].std() == pytest.approx(0.02, rel=0.06)


def test_the_time_limit_truncates_in_the_middle_of_a_held_action():
    steps = hold(arena(steps=10, action_repeat=4), FORWARD, 3)
    assert [(each.frames[0], each.truncated[0], each.terminated[0]) for each in steps] == [(4, 0, 0)] * 2 + [(2, 1, 0)]


def test_it_is_a_torchrl_environment():
    batch = arena(4, steps=5)
    env = BatchEnv(batch, 0, plain_agent(batch.spaces))
    check_env_specs(env)
    rollout = env.rollout(12, break_when_any_done=False)
    assert rollout["next", "truncated"].sum() == 8
    assert torch.equal(rollout["next", "observation"][:, 3], rollout["observation"][:, 4])
    assert not torch.equal(rollout["next", "observation"][:, 4], rollout["observation"][:, 5])  # the true last one
