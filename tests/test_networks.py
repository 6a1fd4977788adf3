"""A user's own network and features."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from test_lightning import Mine
from test_runs import assert_same
from torch import nn
from toys import QUICK

import rsq
from rsq.policy import load_agent
from rsq.recipe import load_recipe
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors

ARENA = [*QUICK, "env.steps=100", "train.frames=12000", "train.frames_per_update=500", "train.batch=32"]
ARENA += ["eval.episodes=0", "train.checkpoint_seconds=0", "train.threads=2", "loss.budget=null"]
pytestmark = pytest.mark.usefixtures("command", "fresh_parts")


def register(build):
    @rsq.networks.register("mine")
    class Custom(rsq.networks.Network):
        hidden: int = 12  # the arena has a default of this name, for the mlp

        def build(self, inputs):
            return build(inputs, self.hidden)


def awkward(inputs, width):
    """Random in training, with running statistics, a frozen layer and a lazy one."""
    frozen = nn.Linear(inputs, width).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(width), nn.Dropout(0.3), nn.LazyLinear(5), nn.Tanh())


@pytest.mark.parametrize(
    "parts",
    [["network.name=my_parts:wide", "network.width=24", "env.features=my_parts:squares"], ["network.name=mine"]],
)
def test_it_trains_resumes_loads_and_exports(command, parts):
    register(awkward)
    alone = Run(rsq.fit("rho095", [*ARENA, *parts], "alone"))
    with pytest.raises(AssertionError):
        rsq.fit("rho095", [*ARENA, *parts], "run", callbacks=[Mine(fail_at=9)])
    assert "Resuming" in command("fit", "run/recipe.yaml", "--out", "run", "--resume").err
    assert_same(*(load_tensors(each.policy_file) for each in (alone, Run("run"))))

    assert command("export", "run", "--out", "policy.onnx").code == 0
    policy, observations = rsq.load_policy("run"), np.random.default_rng(0).random((50, 72))
    actions, risks = onnxruntime.InferenceSession("policy.onnx").run(["action", "risk"], {"observation": observations})
    assert actions.tolist() == [policy(each).tolist() for each in observations]
    assert risks == pytest.approx([policy.risk(each) for each in observations], rel=1e-2, abs=1e-3) and risks.any()


def test_the_target_network_follows_running_statistics_too():
    register(awkward)
    run = Run(rsq.fit("rho095", [*ARENA, "network.name=mine", "train.target_every=1"], "run"))
    state = load_tensors(max(run.checkpoints.iterdir()))["learner"]
    for name in ("running_mean", "num_batches_tracked"):
        assert torch.equal(state[f"target.body.1.{name}"], state[f"online.body.1.{name}"])
    assert load_agent(run).network.body[1].num_batches_tracked == state["_extra_state"]


def test_its_module_needs_trust(command):
    rsq.fit("rho095", [*ARENA, "network.name=my_parts:wide"], "run")
    del sys.modules["my_parts"]
    result = command("export", "run", "--out", "policy.onnx")
    assert result.code == 2 and "--trust" in result.err and "my_parts" not in sys.modules


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda *_: None, "should return a torch.nn.Module"),
        (lambda _, width: nn.Linear(3, width), "RuntimeError: mat1 and mat2"),
        (lambda *_: nn.Flatten(0), r"float32 tensor \[3, width\], not torch.float32 \[\d+\]"),
        (nn.GRU, "not tuple"),
    ],
)
def test_a_network_that_does_not_fit_is_refused_before_a_folder_is_made(build, message):
    register(build)
    with pytest.raises(rsq.InputError, match=f"network.name: mine: .*{message}"):
        rsq.fit("rho095", [*ARENA, "network.name=mine"], "run")
    assert not Path("run").exists()


def test_the_mlps_options_are_dropped_when_inherited_and_refused_when_given():
    assert load_recipe("paper/qr", ["network.name=my_parts:wide"]).network.quantiles == 32
    with pytest.raises(rsq.InputError, match="unknown key for the network 'my_parts:wide'"):
        load_recipe("qr", ["network.name=my_parts:wide", "network.hidden=4"])
