"""A run folder of each released format still opens, whole. The folders in data/ are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from test_arena import SNAPSHOTS
from test_runs import contents
from toys import scores_of

import rsq
from rsq.policy import load_agent
from rsq.recipe import flatten, load_recipe
from rsq.runs.folder import Run
from rsq.runs.formats import FORMAT
from rsq.runs.storage import load_tensors
from rsq.study.sweep.plan import plan

DATA = Path(__file__).parent / "data"
CARS = [np.array(each["observation"]) for each in SNAPSHOTS[:4]]
PATIENTS = [{"grams": np.float32([grams]), "weak_kidneys": weak} for grams in (25e3, 70e3) for weak in (0, 1)]
# What the release that wrote each folder made of those observations: (action, risk).
RECORDED = {
    "1": (CARS, [([1, 1], 0.3475), ([1, -1], 1.6979), ([1, -1], 1.1909), ([1, -1], 0.6168)]),
    "1-unfinished": (CARS, [([1, 0], 0.0055), ([1, 0], 0.019), ([1, 0], 0.021), ([0, -1], 0.0378)]),
    "1-box": (PATIENTS, [([25], 0.0779), ([0], 0.0673), ([75], 0.3739), ([50], 0.0359)]),
    "2": (CARS, [([0, 1], 0.0176), ([-1, -1], 0.0942), ([-1, -1], 0.1024), ([-1, -1], 0.1303)]),
    "2-unfinished": (CARS, [([0, 1], 0.0176), ([-1, -1], 0.0942), ([-1, -1], 0.1024), ([-1, -1], 0.1303)]),
    "3": (CARS, [([0, 1], 0.1189), ([-1, 0], 0.4556), ([-1, 0], 0.4832), ([-1, 0], 0.5097)]),
    "3-unfinished": (CARS, [([0, 1], 0.2984), ([0, -1], 0.8356), ([0, -1], 0.6166), ([0, -1], 0.8734)]),
    "4": (CARS, [([0.0, 1.0], 0.1189), ([-1.0, 0.0], 0.4556), ([-1.0, 0.0], 0.4832), ([-1.0, 0.0], 0.5097)]),
    "4-unfinished": (CARS, [([0.0, 1.0], 0.2911), ([0.0, -1.0], 0.8294), ([0.0, -1.0], 0.6124), ([0.0, -1.0], 0.8561)]),
    "5": (CARS, [([0.0, 1.0], 0.1189), ([-1.0, 0.0], 0.4556), ([-1.0, 0.0], 0.4832), ([-1.0, 0.0], 0.5097)]),
    "5-unfinished": (CARS, [([0.0, 1.0], 0.1947), ([0.0, 1.0], 0.2516), ([0.0, 1.0], 0.09), ([0.0, 1.0], 0.1897)]),
    "4-box": (PATIENTS, [([3.061], 2.3218), ([2.865], 28.7964), ([3.063], 2.0036), ([2.867], 28.4405)]),
}
EXPORTED = ["1", "1-box", "2-unfinished", "3", "4-unfinished", "4-box", "5"]  # the others are built like these
UNFINISHED = [name for name in RECORDED if name.endswith("unfinished")]


@pytest.fixture
def old(command, name):
    return Run.open(shutil.copytree(DATA / f"run-format-{name}", "old"))


def exported(command, observations, *flags):
    assert command("export", "old", "--out", "policy.onnx", *flags).code == 0
    arrays = {"observation": np.array(observations)}
    if observations is PATIENTS:
        arrays = {f"observation.{key}": np.array([each[key] for each in PATIENTS]) for key in PATIENTS[0]}
    actions, risks = onnxruntime.InferenceSession("policy.onnx").run(["action", "risk"], arrays)
    return list(zip(actions.tolist(), risks.tolist(), strict=True))


@pytest.mark.parametrize("names", [RECORDED, EXPORTED])
def test_every_format_has_a_fixture(names):
    assert {int(name.partition("-")[0]) for name in names} == set(range(1, FORMAT + 1))


@pytest.mark.parametrize("name", RECORDED)
def test_it_gives_the_same_actions_also_when_exported(command, old, name):
    before, policy, (observations, recorded) = (
        contents("old"),
        rsq.load_policy("old", unsafe=name in UNFINISHED),
        RECORDED[name],
    )
    expected = [(pytest.approx(action, abs=0.01), pytest.approx(risk, abs=1e-3)) for action, risk in recorded]
    assert [(policy(each).tolist(), policy.risk(each)) for each in observations] == expected
    if name in EXPORTED:
        assert exported(command, observations, *["--unsafe"] * (name in UNFINISHED)) == expected
    assert contents("old") == before


@pytest.mark.parametrize("name", [name for name in RECORDED if name not in UNFINISHED])
def test_a_finished_run_is_scored_compared_and_swept_with_new_ones(command, old, name):
    (saved,) = scores_of(old)
    scored = json.loads(command("eval", "old", "--episodes", "1", "--json", "--trust").out)
    assert (
        scored.keys() >= saved.keys() - {"revised", *["goals_per_100", "stalled_share"] * ("box" in name)}
        and scored["per_episode"].keys() == saved["per_episode"].keys()
    )
    assert scored["per_episode"]["return"] == pytest.approx(saved["per_episode"]["return"], abs=1e-3)
    assert "already finished" in command("fit", "old/recipe.yaml", "--out", "old", "--resume").err
    assert [job.run.path for job in plan(["old/recipe.yaml"], [], Path())] == [old.path]
    assert command("fit", "old/recipe.yaml", "seed=1", "--out", "new").code == 0
    (row,) = json.loads(command("compare", "old", "new", "--json").out)
    assert row["seeds"] == [0, 1] and Run("new").metrics()[-1].keys() == old.metrics()[-1].keys()


@pytest.mark.parametrize("name", RECORDED)
def test_a_new_run_starts_from_it(old):
    still = ["train.start_from=old", "train.frames=1100", "train.learning_rate=1e-12", "eval.episodes=0"]
    new = Run(rsq.fit("old/recipe.yaml", [*still, "wandb.mode=disabled"], "new"))
    torch.testing.assert_close(*(load_agent(each).network.state_dict() for each in (old, new)), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["1-box"])
def test_a_recipe_that_leaves_keys_unset_gets_the_old_runs_values_and_not_todays(command, old):
    kept = {
        key: value for key, value in flatten(old.settings()).items() if not key.startswith(("network.", "train.batch"))
    }
    assert load_recipe(kept).network.quantiles != old.settings()["network"]["quantiles"]
    assert rsq.fit(kept, out="old", resume=True) == old.path
    with pytest.raises(rsq.InputError, match=r"network\.quantiles was \d+ and is now 5"):
        rsq.fit(kept, ["network.quantiles=5"], "old", resume=True)
    new = Run(rsq.fit(kept, ["train.start_from=old", "train.frames=100", "wandb.mode=disabled"], "new"))
    assert new.settings()["network"] == old.settings()["network"]
    assert rsq.fit(kept, ["train.start_from=old", "train.frames=100"], "new", resume=True) == new.path


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_resumes_to_its_end(command, old, name):
    rows, wandb_id = old.metrics(), old.info()["wandb_id"]
    result = command("fit", "old/recipe.yaml", "--out", "old", "--resume")
    assert result.code == 0 and f"Resuming old at frame {rows[-1]['frames']:,.0f}" in result.err
    assert ("by today's rules: its one risk weight" in result.err) == (name[0] in "12")
    assert old.finished() and (old.info()["format"], old.info()["wandb_id"]) == (FORMAT, wandb_id) and scores_of(old)
    after = old.metrics()
    assert after[: len(rows)] == rows and after[-1]["frames"] >= 20_000
    assert [row["updates"] for row in after] == list(range(1, len(after) + 1))
    state = load_tensors(max(old.checkpoints.iterdir()))
    assert state["optimiser"]["state"][0]["step"] == len(after) and len(state["steering"]["checks"]) == 8


@pytest.mark.parametrize("name", ["4-soap"])
def test_an_unfinished_actor_goes_on_from_its_optimisers_state(command, old):
    rows = old.metrics()
    result = command("fit", "old/recipe.yaml", "--out", "old", "--resume")
    assert old.finished() and "all of them explore with noise" in result.err
    assert old.metrics()[: len(rows) - 1] == rows[:-1] and old.metrics()[-1]["updates"] == 99
    state = load_tensors(max(old.checkpoints.iterdir()))["optimiser"]["state"]
    assert {each["step"] for each in state.values()} == {99, 50}  # of the critics, and of the actor
