"""Action spaces as choices and axes, and masks over the choices."""

import numpy as np
import pytest
from gymnasium import spaces

import rsq
from rsq.envs.actions import Actions

MIXED = spaces.Dict(
    gear=spaces.Discrete(3, start=-1),
    arms=spaces.Tuple([spaces.Box(np.float32([0, -7]), np.float32([0.1, -7])), spaces.MultiBinary(2)]),
    litres=spaces.Box(0, 500, (), np.int64),
)


@pytest.mark.filterwarnings("ignore:.*Casting input")  # a Box of one integer gets an int
@pytest.mark.parametrize(
    ("space", "grid", "choices", "axes"),
    [
        (spaces.Box(-0.4, 0.4, (64,)), None, 1, 64),
        (spaces.Box(-1, 1, (2, 3), np.float64), None, 1, 6),
        (spaces.Box(-1, 1, (2,)), 3, 9, 0),
        (spaces.Box(0, 4, (2,), np.int32), None, 25, 0),
        (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(5)]), None, 10, 0),
        (MIXED, None, 12, 3),
        (MIXED, 3, 108, 0),
    ],
)
def test_every_command_is_in_its_space_also_after_saving(space, grid, choices, axes):
    actions, random = Actions.from_data(Actions.of(space, grid).to_data()), np.random.default_rng(0)
    assert (len(actions), actions.dimensions) == (choices, axes) and actions.matches(Actions.of(space, grid))
    assert len({str(actions.command(choice, np.zeros(axes))) for choice in range(choices)}) == choices
    for values in (-np.ones(axes), np.ones(axes), *random.uniform(-1, 1, (20, axes))):
        assert actions.command(random.integers(choices), values.astype(np.float32)) in space


def test_axes_span_their_limits():
    actions = Actions.of(spaces.Box(np.float32([0, -10]), np.float32([2, 30])), None)
    commands = [actions.command(0, np.float32(each)).tolist() for each in ([-1, -1], [0, 0.5], [1, 1])]
    assert commands == [[0, -10], [1, 20], [2, 30]]


@pytest.mark.parametrize(
    ("space", "grid", "message"),
    [
        (spaces.Dict(thrust=spaces.Box(0, np.inf, (1,))), None, r"Box\(0.0, inf.* is unbounded"),
        (spaces.Box(-3e38, 3e38, (1,)), None, "unbounded"),
        (spaces.Box(-1, 1, (8,)), 3, "6,561 actions.*Lower env.grid.*for an actor"),
        (spaces.MultiBinary(400), 3, "too many actions"),
        (spaces.Box(-1, 1, (2000,)), None, "2,000 dimensions"),
        (spaces.Tuple([spaces.Text(4)]), None, "not supported"),
    ],
)
def test_what_is_refused(space, grid, message):
    with pytest.raises(rsq.InputError, match=message):
        Actions.of(space, grid)


@pytest.mark.parametrize(
    "mask", [[0, 1, 1, 0, 1], (np.int8([0, 1]), np.int8([1, 0, 1])), np.array([[0, 0, 0], [1, 0, 1]], bool)]
)
def test_a_mask_is_by_entry_or_by_choice(mask):
    actions = Actions.of(spaces.MultiDiscrete([2, 3]), None)
    assert actions.table[actions.allowed(mask)].tolist() == [[1, 0], [1, 2]]


def test_a_mask_may_be_nested_as_the_action_is():
    actions = Actions.of(spaces.Dict(gear=spaces.Discrete(3), push=spaces.Box(0, 1)), None)
    assert actions.allowed({"push": None, "gear": [True, False, True]}).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("mask", "message"), [([1, 1], "2 flags.*needs 3"), ([0, 2, 1], "only 0 and 1"), ("ab", "flags")]
)
def test_a_mask_that_does_not_fit_is_refused(mask, message):
    with pytest.raises(rsq.InputError, match=message):
        Actions.of(spaces.Discrete(3), None).allowed(mask)
