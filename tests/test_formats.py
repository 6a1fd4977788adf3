"""A run folder of each released format still opens, whole. The folders in data/ are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from test_arena import SNAPSHOTS

import rsq
from rsq.run import FORMAT, Run
from rsq.storage import load_tensors

DATA = Path(__file__).parent / "data"
# What the release that wrote each folder made of the first three snapshots: (action, risk).
RECORDED = {1: [([1, 1], 0.3475), ([1, -1], 1.6979), ([1, -1], 1.1909)]}


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_an_old_run_opens_whole(command, version):
    run = Run.open(shutil.copytree(DATA / f"run-format-{version}", "old"))
    policy = rsq.load_policy("old")
    for snapshot, (action, risk) in zip(SNAPSHOTS, RECORDED[version], strict=False):
        observation = np.array(snapshot["observation"])
        assert (policy(observation).tolist(), policy.risk(observation)) == (action, pytest.approx(risk, abs=1e-3))
    assert run.metrics()[-1]["frames"] >= 30_000
    assert all(load_tensors(path)["rows"] for path in run.checkpoints.iterdir())
    assert json.loads(command("eval", "old", "--episodes", "1", "--json").out)["episodes"] == 5
    assert "arena" in command("compare", "old").out
    assert "already finished" in command("fit", "old/recipe.yaml", "--out", "old", "--resume").err
