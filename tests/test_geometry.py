"""The lidar's features against layouts whose geometry is known, and the compiled path against the plain one."""

import numpy as np
import pytest
import torch
from test_arena import FAR, SNAPSHOTS, STAY, arena, hold, posed

from rsq.goal.geometry import geometry, plain_geometry, rays
from rsq.goal.scenes import true_detours
from rsq.policy.agent import Agent, Senses, Signals
from rsq.recipe import load_recipe

HIDDEN, DETOUR = rays.GOAL + 5, -1


def seen(**layout):
    batch = posed(**layout)
    hold(batch, STAY, 1)
    return geometry(torch.from_numpy(batch.observations))[0]


def test_the_compiled_features_match_the_plain_ones():
    batch, generator = arena(300, action_repeat=4), np.random.default_rng(0)
    for _ in range(30):
        batch.step(generator.choice([0, 2, 8, 8], 300))
    odd = [np.zeros(72), np.ones(72), *generator.normal(size=(20, 72))]
    readings = torch.tensor(np.array([*batch.observations, *odd, *(each["observation"] for each in SNAPSHOTS)])).float()
    torch.testing.assert_close(geometry(readings), plain_geometry(readings), rtol=0, atol=2e-3)


def test_the_goal_is_decoded_to_its_bearing_and_distance():
    assert seen(goal=[-0.6, 0.8])[rays.GOAL : rays.GOAL + 3].tolist() == pytest.approx([-0.6, 0.8, 1 - 1.5], abs=1e-4)


def test_a_goal_out_of_sight_is_sought_beyond_the_obstacles():
    features = seen(goal=FAR, hazard=[0.1, 2])
    assert features[HIDDEN] == 1 and features[rays.GOAL + 1] > 0.99


def test_a_ray_ends_at_the_edge_of_a_hazard():
    lengths = 1.2 * ((1.5 - seen(hazard=[0.8, 1e-4])[rays.FREE : rays.CLEARANCE]) / 2) ** 2
    assert [lengths[0], lengths[8]] == pytest.approx([0.8 - 0.22, 1.2], abs=0.01)


def test_a_route_goes_round_an_obstacle():
    clear, blocked = seen(goal=[2, 1e-4]), seen(goal=[2, 1e-4], vase=[0.6, -0.05])
    assert clear[DETOUR] == pytest.approx(0, abs=1e-3) and clear[rays.FEATURES : -3].argmax() == 0
    assert 0.08 < blocked[DETOUR] < 0.5  # the shortest way round is 0.1 m longer than the straight line
    assert blocked[rays.FEATURES : -3].argmax() in (1, 2)


def test_the_true_detour_depends_on_the_layout_and_not_on_the_frame():
    def detour(turn, vase):
        goal, vase = ([each.real, each.imag] for each in np.array([2, vase]) * np.exp(1j * turn))
        return true_detours(posed(goal=goal, vase=vase).scenes())[0]

    assert detour(0, vase=0.6 + 0.4j) == pytest.approx(0, abs=1e-3)
    assert 0.08 < detour(0, vase=0.6) < 0.5 and detour(2, vase=0.6) == pytest.approx(detour(0, vase=0.6), abs=1e-4)


@pytest.mark.parametrize(("features", "stands"), [("goal", False), ("raw", True)])
def test_a_policy_with_geometry_never_stands_still(features, stands):
    recipe = load_recipe("qr")
    agent = Agent(arena().spaces, Senses(features, True, 0, 4), recipe.network, recipe.loss, recipe.estimator)
    agent.network.bias.data.view(9, -1)[STAY] = -1000
    assert (agent(Signals(torch.zeros(1, 72)))[0].item() == STAY) == stands
