"""The ONNX file against `load_policy`."""

from pathlib import Path

import cv2
import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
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


@pytest.mark.parametrize(("recipe", "most"), [("qr", 70), ("rho095", 240)])
def test_a_small_model_runs_alike_at_every_opset_and_in_opencv(command, recipe, most):
    budget = ["loss.budget=1"] if recipe == "rho095" else []
    run = rsq.fit(recipe, [*TINY, "env.id=valves:Valve", *budget, "network.hidden=[16,16]", "eval.episodes=0"], "run")
    observations = np.linspace(-1, 2, 61, dtype=np.float32)[:, None]
    expected = [*map(rsq.load_policy(run, unsafe=True), observations)]
    for opset in (20, 17, None):
        assert (
            command("export", run, "--out", "policy.onnx", "--unsafe", *(["--opset", opset] if opset else [])).code == 0
        )
        model = onnx.load("policy.onnx")
        onnx.checker.check_model(model, full_check=True)
        assert [each.version for each in model.opset_import] == [opset or 13] and len(model.graph.node) <= most
        (actions,) = onnxruntime.InferenceSession("policy.onnx").run(["action"], {"observation": observations})
        assert actions.tolist() == expected
    net = cv2.dnn.readNetFromONNX("policy.onnx")
    net.setInput(observations, "observation")
    assert net.forward("action").ravel().tolist() == expected
    assert "from 13 to 20" in command("export", run, "--out", "policy.onnx", "--unsafe", "--opset", 12).err


@pytest.mark.usefixtures("fresh_parts")
@pytest.mark.parametrize(
    ("compute", "cause"),
    [(lambda x: x * 2 if x.max() > 5 else x, "reads a tensor's value"), (lambda x: x + torch.zeros(len(x), 1), "")],
    ids=["branch", "batch size"],
)
def test_a_part_that_a_trace_would_get_wrong_is_not_exported_and_still_loads(command, compute, cause):
    rsq.features.register("odd")(type("Odd", (rsq.features.Features,), {"compute": lambda _, x: compute(x)}))
    run = rsq.fit("qr", [*TINY, "env.id=valves:Valve", "env.features=odd"], "run")
    result = command("export", run, "--out", "policy.onnx")
    assert result.code == 2 and "cannot be exported" in result.err and cause in result.err
    assert rsq.load_policy(run)(np.float32([9])) in (0, 1) and not Path("policy.onnx").exists()
