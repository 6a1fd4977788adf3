"""What the network is told: ramps between a reading's quantiles, and the last few observations and actions."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from toys import QUICK

import rsq
from rsq.envs.actions import Actions
from rsq.envs.spaces import Spaces
from rsq.features import features
from rsq.policy.inputs import Inputs


def inputs_of(observations, depth=0, ramps=False, name="normalised"):
    return Inputs(Spaces.of(observations, Actions.of(spaces.Discrete(2), 3)), features.make(name), depth, ramps)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (-1e4, 1e9)])
def test_ramps_resolve_both_rare_ends_in_any_units(scale, shift):
    inputs = inputs_of(spaces.Box(-np.inf, np.inf, (2,), np.float64), ramps=True)
    sample = shift + scale * torch.stack([torch.linspace(0, 1, 101).double(), torch.zeros(101).double()], 1)
    inputs.calibrate(sample)
    inputs.place_knots(sample)
    ramps = inputs(sample[[1, 50, 99]])[:, 2:].view(3, 8, 2)
    expected = torch.tensor([[1.0, 2, 2, 2, 0, 0, 0, 0], [0] * 8, [0, 0, 0, 0, 2, 2, 2, 1]])
    torch.testing.assert_close(ramps[..., 0], expected if scale > 0 else expected.flip(0), atol=1e-3, rtol=0)
    assert not ramps[..., 1].any()


def test_a_history_is_the_changes_since_and_the_actions_taken():
    inputs, seen = inputs_of(spaces.Box(0, 99, (1,)), depth=2, name="raw"), []
    history = inputs.blank_memory(1)
    for reading, action in ((5.0, 1), (7.0, 0), (12.0, 0), (20.0, 1)):
        observation = inputs.perceive(torch.tensor([[reading]]), history)
        history = inputs.remember(observation, torch.tensor([action]), torch.zeros(1, 0))
        seen += inputs(observation).tolist()
    assert seen == [[5, 0, 0, 0, 0, 0, 0], [7, 2, 0, 0, 1, 0, 0], [12, 5, 7, 1, 0, 0, 1], [20, 8, 13, 1, 0, 1, 0]]


class Drifting(gym.Env):
    """A point drifts left or right, and only its place is seen. Naming the way it goes earns 1, and a miss costs 1."""

    observation_space, action_space = spaces.Box(-9, 9, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.way, self.steps = self.np_random.uniform(-5, 5), int(self.np_random.integers(2)), 0
        return np.float32([self.place]), {}

    def step(self, action):
        self.place, self.steps = self.place + 0.1 * self.way - 0.05, self.steps + 1
        right = action == self.way
        return np.float32([self.place]), float(right), self.steps == 10, False, {"cost": float(not right)}


@pytest.mark.learning
def test_a_policy_with_a_history_sees_a_hidden_velocity_also_when_exported(command):
    options = [*QUICK, "env.history=1", "train.frames=2000", "train.gamma=0.5", "loss.budget=1"]
    run = rsq.fit("rho095", options, "run", Drifting)
    assert rsq.evaluate(run, env=Drifting)["return_mean"] >= 9  # only the first step is a guess
    assert command("export", run, "--out", "policy.onnx").code == 0
    policy, model, env = rsq.load_policy(run), onnxruntime.InferenceSession("policy.onnx"), Drifting()
    for seed in range(20):
        (observation, _), history = env.reset(seed=seed), np.zeros((1, model.get_inputs()[-1].shape[1]), np.float32)
        policy.reset()
        for step in range(10):
            action, risk, history = model.run(
                ["action", "risk", "next_history"], {"observation": observation[None], "history": history}
            )
            before, chosen, after = policy.risk(observation), policy(observation), policy.risk(observation)
            assert chosen == action[0] and before == after == pytest.approx(risk[0], abs=1e-3)
            assert chosen == env.way or not step
            observation, *_ = env.step(chosen)
