"""The ONNX file against `load_policy`."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from toys import TINY

import rsq
from rsq.envs import environments

COUNT = 10_000


def exported(command, *overrides):
    assert command("fit", "rho095", *TINY, "eval.episodes=0", *overrides, "--out", "run").code == 0
    result = command("export", "run", "--out", "policy.onnx")
    assert result.code == 0, result.err
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1

    return onnxruntime.InferenceSession(Path("policy.onnx").read_bytes(), options), rsq.load_policy("run")


def assert_agree(outputs, policy, observations):
    actions, risks = outputs
    expected = np.array([policy(each) for each in observations])
    same = (actions == expected).all(-1)
    assert len(np.unique(expected, axis=0)) > 1 and actions.dtype == expected.dtype
    assert same.mean() >= 0.999  # rounding may break a tie the other way
    checked = np.flatnonzero(same)[:500]
    assert risks[checked] == pytest.approx([policy.risk(observations[each]) for each in checked], rel=1e-2, abs=1e-3)


def test_the_arena(command):
    model, policy = exported(command, "train.frames=20000", "train.frames_per_update=500", "env.steps=100")
    batch, generator, observations = environments.make("arena").make(COUNT // 20), np.random.default_rng(0), []
    batch.reset(range(COUNT // 20), range(COUNT // 20))
    for _ in range(20):
        batch.step(generator.integers(9, size=COUNT // 20))
        observations.extend(batch.observations.astype(np.float64))
    assert_agree(model.run(["action", "risk"], {"observation": np.array(observations)}), policy, observations)
    assert model.get_modelmeta().custom_metadata_map["action_repeat"] == str(policy.action_repeat)
    result = command("export", "run", "--out", "run/policy.pt")
    assert result.code == 2 and "part of the run" in result.err


@pytest.mark.usefixtures("fresh_parts")
def test_nested_observations_and_a_users_own_estimator(command):
    model, policy = exported(command, "env.id=toys:Nested-v0", "loss.budget=20", "estimator.name=my_parts:padded")
    space = gym.make("toys:Nested-v0").observation_space
    space.seed(0)
    observations = [space.sample() for _ in range(COUNT)]
    inputs = {f"observation.{key}": [each[key] for each in observations] for key in ("image", "dials", "flags")}
    inputs |= {f"observation.pair.{index}": [each["pair"][index] for each in observations] for index in (0, 1)}
    assert_agree(
        model.run(["action", "risk"], {name: np.array(values) for name, values in inputs.items()}), policy, observations
    )
