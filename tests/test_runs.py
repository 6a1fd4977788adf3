"""Never lose a run: kills, signals, full disks, damage, other processes and other people's folders."""

import contextlib
import importlib
import itertools
import json
import multiprocessing
import os
import resource
import shlex
import shutil
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
from toys import QUICK, TINY, scores_of
from wandb_files import wandb_records

import rsq
from rsq.cli import main
from rsq.recipe import load_recipe
from rsq.runs.folder import Run
from rsq.runs.formats import FORMAT
from rsq.runs.storage import load_tensors
from rsq.system.cpu import free_memory

# Twenty rounds, each with a checkpoint, in a buffer that wraps.
ARENA = [*QUICK, "train.frames=20000", "train.frames_per_update=1000", "train.buffer=1500", "train.target_every=3"]
ARENA += ["env.steps=100", "eval.env=arena", "eval.episodes=2", "train.checkpoint_seconds=0", "train.keep_replay=true"]
FIT = ["fit", "rho095", *ARENA, "--out", "run"]
ROUND = "rsq.training.learner:Learner.training_step"

PROCESSES = multiprocessing.get_context("forkserver")  # each starts with the slow imports done
PROCESSES.set_forkserver_preload(["rsq.training.job", "torch._dynamo", "wandb", "toys", "pytest"])


def in_another_process(words, prepare, *arguments):
    """The exit code and standard error of `rsq WORDS`, after `prepare(*arguments)`."""
    process = PROCESSES.Process(target=_child, args=(words, prepare, arguments))
    process.start()
    process.join()
    return process.exitcode, Path("stderr").read_text()


def _child(words, prepare, arguments):
    os.environ.pop("WANDB_SERVICE", None)  # of an earlier test. It would outlive a killed run, and hold on to its id
    prepare(*arguments)
    with Path("stderr").open("w", buffering=1) as log, contextlib.redirect_stderr(log):
        sys.exit(main(words))


def signal_at(number, target, call):
    """Make this process signal itself on entering `target` for the `call`-th time."""
    module, path = target.split(":")
    *owners, name = path.split(".")
    owner = importlib.import_module(module)
    owner = getattr(owner, owners[0]) if owners else owner
    original, calls = getattr(owner, name), itertools.count(1)

    def wrapper(*arguments, **options):
        if next(calls) == call:
            os.kill(os.getpid(), number)
        return original(*arguments, **options)

    setattr(owner, name, wrapper)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return Run(rsq.fit("rho095", ARENA, tmp_path_factory.mktemp("alone")))


@pytest.fixture(scope="module")
def half_done(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("half")):
        assert in_another_process(FIT, signal_at, signal.SIGKILL, ROUND, 15)[0] == -signal.SIGKILL
        return Path("run").resolve()


@pytest.fixture
def run(half_done, command):
    """A run that was killed and then moved."""
    return Run(shutil.copytree(half_done, "run"))


def assert_same(one, other):
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        one, other = list(one.values()), [other[key] for key in one]
    if isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(one, other) if isinstance(one, torch.Tensor) else one == other


def assert_ends_like(alone):
    run = Run("run")
    assert run.finished() and run.info()["validation"] == alone.info()["validation"]
    assert run.metrics_file.read_bytes() == alone.metrics_file.read_bytes() and scores_of(run) == scores_of(alone)
    assert_same(*(load_tensors(each.policy_file) for each in (run, alone)))
    assert_same(*(load_tensors(max(each.checkpoints.glob("*.pt"))) for each in (run, alone)))
    assert not list(run.path.rglob("*.partial"))


def test_killed_at_every_stage_it_ends_bit_for_bit_like_one_left_alone(alone, command):
    stages = [
        ("os:fsync", 1),  # while run.json is written
        ("os:fsync", 2),  # and the recipe
        (ROUND, 1),
        (ROUND, 4),
        ("rsq.training.callbacks.checkpoints:save_tensors", 2),  # between a checkpoint and its policy
        *(("os:fsync", call) for call in (2, 3, 4)),  # while the evidence or a checkpoint is written
        ("rsq.evaluation.drivers:Greedy.act", 30),  # in the second validation
        ("rsq.training.closing:survey", 1),
        ("rsq.evaluation.survey:score", 5),  # while the frontier is measured
        ("rsq.training.closing:Closing._ship", 1),
        ("rsq.evaluation.scoring:play", 1),  # in the closing evaluation
        ("rsq.training.account:Account.of_verdict", 1),  # once its episodes are in the evidence
        ("rsq.runs.tracking:Tracker.finish", 1),
    ]
    for stage in stages:
        code, errors = in_another_process([*FIT, "--resume"], signal_at, signal.SIGKILL, *stage)
        assert code == -signal.SIGKILL, (stage, errors)
    assert "Resuming run at frame 20,000" in command(*FIT, "--resume", "train.threads=2").err
    assert_ends_like(alone)
    before = contents("run")
    assert "already finished" in command(*FIT, "--resume").err and contents("run") == before


@pytest.mark.parametrize(
    ("number", "target"),
    [(signal.SIGINT, ROUND), (signal.SIGTERM, ROUND), (signal.SIGTERM, "rsq.evaluation.drivers:Greedy.act")],
)
def test_a_signal_checkpoints_and_prints_the_command_that_resumes(alone, command, number, target):
    code, errors = in_another_process([*FIT, "train.checkpoint_seconds=9999"], signal_at, number, target, 3)
    assert code == 128 + number and "Traceback" not in errors
    result = command(*shlex.split(errors.partition("Resume with: rsq ")[2]))
    assert f"Resuming run at frame {4000 if target == ROUND else 6000:,}" in result.err
    assert_ends_like(alone)


def interrupt_a_round_that_hangs():
    def hang(*_):
        for _ in range(2):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(1.1)  # signals closer than a second count as one
        os._exit(99)

    mock.patch("rsq.training.learner.Learner._check", hang).start()


def test_a_second_ctrl_c_does_not_wait(run):
    before = contents(run.checkpoints)
    code, errors = in_another_process([*FIT, "--resume"], interrupt_a_round_that_hangs)
    assert code == 130 and "first 15,000 frames are in a checkpoint" in errors and contents(run.checkpoints) == before


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk(alone, run, command):
    before = contents(run.checkpoints)
    code, errors = in_another_process([*FIT, "--resume"], limit_files, 200_000)
    assert code == 1 and "free some space. The last checkpoint is intact. Resume with" in errors
    assert contents(run.checkpoints) == before
    command(*FIT, "--resume")
    assert_ends_like(alone)


@pytest.mark.parametrize("damage", [lambda data: data[:5000], lambda data: data[:50_000] + b"flipped" + data[50_007:]])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(alone, run, command, damage):
    newest = max(run.checkpoints.glob("*.pt"))
    newest.write_bytes(damage(newest.read_bytes()))
    assert f"{newest} is truncated or damaged" in command(*FIT, "--resume").err
    assert_ends_like(alone)


def refused(command, words, message):
    before = contents(".")
    result = command(*words)
    assert result.code == 2 and message in result.err and contents(".") == before


def test_no_whole_checkpoint(run, command):
    for each in run.checkpoints.glob("*.pt"):
        each.write_bytes(b"")
    refused(command, [*FIT, "--resume"], "No checkpoint in run/checkpoints is whole")


def test_nothing_is_overwritten_or_mixed(run, command):
    refused(command, FIT, "already holds a run")
    refused(command, [*FIT, "--resume", "loss.beta=0.5"], "loss.beta was 0.95 and is now 0.5")
    refused(command, ["fit", "rho095", "--out", "."], "holds files that are not a run")
    refused(command, ["fit", "rho095", "--resume"], "add --out")


def test_a_new_argument_for_the_environment_is_a_change(command):
    words = ["fit", "qr", "env.id=toys:Noise-v0", "env.kwargs.at=1", *TINY, "--out", "run", "--resume"]
    command(*words)
    refused(command, [*words, "env.kwargs.key=harm"], "env.kwargs.key was unset and is now harm")


def test_a_second_process(run):
    with run.training(load_recipe("rho095", ARENA), resume=True):
        before = contents("run")
        code, errors = in_another_process([*FIT, "--resume"], int)
    assert code == 2 and "Another process is already training" in errors and contents("run") == before


def test_a_newer_format(run, command):
    run.record(format=FORMAT + 1)
    for words in ([*FIT, "--resume"], ["eval", "run"], ["export", "run", "--out", "x.onnx"]):
        refused(command, words, f"format {FORMAT + 1}, which is newer")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_pickled_code_never_runs(run, command):
    for path in (run.policy_file, *run.checkpoints.glob("*.pt")):
        torch.save(Trap(), path)
    for words in ([*FIT, "--resume"], ["eval", "run"]):
        refused(command, words, "holds more than tensors")
    assert not Path("sprung").exists()


@pytest.mark.parametrize("say_so", [["--trust"], ["--env", "theirs:Theirs-v0"]])
def test_a_runs_environment_is_imported_only_on_the_users_say_so(command, say_so):
    Path("theirs.py").write_text("import gymnasium, toys\ngymnasium.register('Theirs-v0', toys.Bandit)")
    command("fit", "qr", "env.id=theirs:Theirs-v0", *TINY, "--out", "run")
    del sys.modules["theirs"], sys.modules["gymnasium"].registry["Theirs-v0"]
    refused(command, ["eval", "run"], "--trust")
    assert rsq.load_policy("run")(0) in (0, 1) and "theirs" not in sys.modules
    assert command("eval", "run", *say_so).code == 0
    del sys.modules["theirs"], sys.modules["gymnasium"].registry["Theirs-v0"]


def test_starting_from_another_run(alone, command):
    words = ["fit", "rho095", *ARENA, f"train.start_from={alone.path}", "seed=1", "train.frames=3000"]
    assert command(*words, "train.ramp=0", "train.learning_rate=1e-12", "--out", "run").code == 0
    first, second = (load_tensors(each.policy_file)["state"] for each in (alone, Run("run")))
    assert all(
        torch.allclose(first[name], second[name], atol=1e-8) for name in first if name not in ("weight", "bounds")
    )
    refused(command, [*words, "network.hidden=7"], "differs from this recipe in its network")
    refused(command, [*words, "train.start_from=absent"], "train.start_from: absent is not a run")


def test_a_buffer_that_cannot_fit_in_memory(command):
    refused(command, ["fit", "rho095", "train.frames=1e12", "train.buffer=1e12"], "Lower train.buffer")


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", "memory.max memory.current inactive_file"),
        ("4:memory:/docker/unseen", "memory", "memory.limit_in_bytes memory.usage_in_bytes total_inactive_file"),
    ],
)
def test_free_memory_is_a_containers_own(tmp_path, line, folder, names):
    limit, used, cache = names.split()
    files = {limit: "1000", used: "700", "memory.stat": f"anon 5\n{cache} 100", "step/memory.max": "max"}
    files = {f"sys/fs/cgroup/{folder}/{name}": text for name, text in files.items()}
    assert free_memory(tmp_path) > 10**8
    for name, text in (files | {"proc/self/cgroup": f"1:cpu,cpuacct:/\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert free_memory(tmp_path) == 400


def uninstall_the_simulator():
    sys.modules.update(safety_gymnasium=None, mujoco=None)


def test_a_fit_finishes_without_the_simulator_and_says_how_to_install_it(command):
    code, errors = in_another_process([*FIT, "eval.env=null", "train.frames=3000"], uninstall_the_simulator)
    assert code == 0 and "pip install --no-deps safety-gymnasium" in errors
    assert Run("run").finished() and [score["env"] for score in scores_of(Run("run"))] == ["arena"]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_wandb_holds_the_recipe_each_row_once_and_the_scores_after_a_kill(alone, command):
    words = [*FIT, "wandb.mode=offline", "--resume"]
    assert in_another_process(words, signal_at, signal.SIGKILL, ROUND, 10)[0] == -signal.SIGKILL
    run, name = Run("run"), Run("run").info()["wandb_id"]
    code, errors = in_another_process(words, int)
    (path,) = Path("run/wandb").glob("offline-run-*/*.wandb")
    assert code == 0 and f"wandb sync {path.parent}" in errors
    records = list(wandb_records(path))
    (start,) = (each.run for each in records if each.HasField("run"))
    config = values(start.config.update)
    assert start.run_id == name and {key: config[key] for key in run.settings()} == run.settings()
    rows = [values(each.history.item) for each in records if each.HasField("history")]
    assert any(key.startswith("frontier") for key in rows[-1])  # its chart joins the last row
    assert [{key: row[key] for key in row if not key.startswith(("_", "frontier"))} for row in rows] == alone.metrics()
    summary = values(item for each in records for item in each.summary.update)
    for figure in ("return_mean", "cost_mean", "cost_cvar95"):
        assert summary[f"eval/{figure}"] == summary[f"eval/arena/{figure}"] == scores_of(run)[0][figure]
    assert [each.exit.exit_code for each in records if each.HasField("exit")] == [0]


def test_a_wandb_failure_does_not_end_training(command):
    with mock.patch("wandb.init", side_effect=OSError):
        result = command("fit", "qr", "env.id=toys:Bandit-v0", *TINY, "wandb.mode=offline")
    assert result.code == 0 and "W&B could not start" in result.err
