"""Sweeps: what they plan, and real workers, local and on Ray, that fail, die and are interrupted."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from toys import scores_of
from wandb_files import wandb_records

import rsq
from rsq.cli import main
from rsq.errors import InputError
from rsq.recipe import load_recipe, read_yaml
from rsq.recipe.alternatives import alternatives
from rsq.runs.folder import Run
from rsq.study.sweep import sweep
from rsq.study.sweep.cluster import connected, private_nodes
from rsq.study.sweep.plan import plan
from rsq.study.sweep.worker import GRACE_SECONDS, Worker
from rsq.system.patching import with_variables

MANUAL = Path(__file__).parents[1] / "docs" / "compare.md"
MODULE = '''
import os, pathlib, signal, sys, time
import gymnasium, numpy as np

class Walk(gymnasium.Env):
    """Its `fate` strikes at step 60 of training, as long as the file of that name is in `switches`."""

    observation_space, action_space = gymnasium.spaces.Box(-99, 99, (1,)), gymnasium.spaces.Discrete(2)

    def __init__(self, switches, fate="well"):
        self.switch, self.fate, self.steps = pathlib.Path(switches, fate), fate, 0
        self.toll = float(pathlib.Path("toll.txt").read_text())
        print("built from", __file__)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.normal(size=1).astype("float32")
        return self.place, {}

    def step(self, action):
        self.steps += self.np_random_seed // 2**29 == 3
        if self.steps == 60 and self.switch.exists():
            getattr(self, self.fate)()
        self.place = self.place + np.float32(action - 0.5)
        return self.place, float(action), False, False, {"cost": self.toll * float(self.place[0] > 1)}

    def raises(self):
        raise OSError("the rig is unplugged")

    def killed(self):
        self.switch.unlink()
        os.kill(os.getpid(), signal.SIGKILL)

    def preempted(self):
        """Kills its Ray worker, once a checkpoint has reached the sweep's folder."""
        while not any(self.switch.parent.glob("out/*preempted*/checkpoints/*.pt")):
            time.sleep(0.05)
        self.switch.unlink()
        self.switch.with_name("scratch").write_text(sys.argv[1])
        os.kill(os.getppid(), signal.SIGKILL)

    def outage(self):
        """The second node finishes one run, and hangs in its next. The first waits until the switch is gone."""
        print("on node", node := os.environ["NODE"], flush=True)
        if node == "second" and not self.switch.with_name("one").exists():
            return self.switch.with_name("one").touch()
        while self.switch.exists():
            begun = {path.parent for path in self.switch.parent.glob("out/*/checkpoints/*.pt")}
            if node == "second" and len(begun) == 3:
                self.switch.with_name("ready").touch()
            time.sleep(0.05)

    def waits(self):
        """Says that it is here, and goes on when the worker is told to stop."""
        handler, told = signal.getsignal(signal.SIGTERM), []
        signal.signal(signal.SIGTERM, lambda *given: told.append(handler(*given)))
        self.switch.unlink()
        while not told:
            time.sleep(0.05)

gymnasium.register("Walk-v0", Walk, max_episode_steps=10)
'''


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A user's folder, with their environment and a file that it reads."""
    folder = tmp_path_factory.mktemp("project")
    (folder / "sweep_walk.py").write_text(MODULE)
    (folder / "toll.txt").write_text("2")
    return folder


@pytest.fixture
def walk(project, tmp_path, monkeypatch):
    """A tiny recipe, run from the user's folder."""
    monkeypatch.chdir(project)
    recipe = {
        "env": {"id": "sweep_walk:Walk-v0", "kwargs": {"switches": str(tmp_path)}},
        "loss": {"name": "squared_td"},
        "network": {"hidden": [4]},
        "train": {"frames": 120, "frames_per_update": 10, "batch": 4, "checkpoint_seconds": 0, "threads": 64},
        "eval": {"seeds": [0], "episodes": 2},
    }
    (tmp_path / "walk.yaml").write_text(json.dumps(recipe))
    return str(tmp_path / "walk.yaml")


def names(jobs):
    return [job.run.path.name for job in jobs]


def begin(jobs):
    for recipe, run in jobs:
        with run.training(recipe, resume=False):
            run.keep_recipe(recipe)


def log(out, name):
    return (out / "logs" / f"{name}.log").read_text()


def stamps(folder):
    return {
        path: path.stat().st_mtime_ns
        for path in folder.rglob("*")
        if path.is_file() and not path.name.endswith(".lock")
    }


def soon(happened):
    """Whether it does, for what another process does in its own time."""
    deadline = time.monotonic() + 3 * GRACE_SECONDS
    while not happened() and time.monotonic() < deadline:
        time.sleep(0.05)
    return happened()


def interrupt(arguments, switch):
    """Press Ctrl-C, as a terminal does, on a sweep whose run has come to `switch`."""
    switch.touch()
    command = [sys.executable, "-P", "-m", "rsq", "sweep", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while switch.exists() and process.poll() is None:
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130 and "Run the same sweep again" in said and "Traceback" not in said, said
    assert not [each for each in psutil.wait_procs(children, 30)[1] if each.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize(
    ("override", "values"),
    [
        ("seed=0,1,2", ["0", "1", "2"]),
        ("network.hidden=[64,64],[128]", ["[64,64]", "[128]"]),
        ("network.hidden=[64,64]", ["[64,64]"]),
        ("env.kwargs={a: [1,2], b: '],'},{}", ["{a: [1,2], b: '],'}", "{}"]),
        ("""wandb.project='a,b',"c,\\"d",it's,e's""", ["'a,b'", '"c,\\"d"', "it's", "e's"]),
        ("eval.seeds=0,5", ["0,5"]),
        ("eval.seeds=[0,5],[1]", ["[0,5]", "[1]"]),
    ],
)
def test_commas_separate_values_outside_brackets_and_quotes(override, values):
    assert [each.partition("=")[2] for each in alternatives(override)] == values


def test_the_product_is_named_by_what_differs(tmp_path):
    jobs = plan(["rho095", "paper/rho095"], ["seed=0,1", "network.hidden=[64,64],[128]", "train.frames=9"], tmp_path)
    assert {job.run.path.name: (job.recipe.env.id, job.recipe.network.hidden, job.recipe.seed) for job in jobs} == {
        f"{stem}_network.hidden={text}_seed={seed}": (env, hidden, seed)
        for stem, env in (("rho095", "arena"), ("paper-rho095", "SafetyCarGoal2-v0"))
        for text, hidden in (("64-64", [64, 64]), ("128", [128]))
        for seed in (0, 1)
    }
    assert [(job.recipe.wandb.group, job.recipe.wandb.name) for job in jobs] == [
        (tmp_path.name, n) for n in names(jobs)
    ]
    assert not any(tmp_path.iterdir())


def test_an_override_goes_only_to_the_recipes_that_have_it(tmp_path):
    jobs = plan(["qr", "rho095", "rho090"], ["loss.beta=0.8,0.80,0.99"], tmp_path)
    assert names(jobs) == ["qr_seed=0", "rho095_loss.beta=0.8_seed=0", "rho095_loss.beta=0.99_seed=0"]
    jobs = plan(["rho095"], ["estimator.name=kde,gaussian", "estimator.bandwidth=0.1,0.3"], tmp_path)
    assert [getattr(job.recipe.estimator, "bandwidth", None) for job in jobs] == [0.1, 0.3, None]


def test_names_are_safe_and_never_collide(tmp_path):
    values = ["../../up", "..\\..\\up", "a/b", "a:b", "A-B", "é", "ü", "<b>*?", "x" * 300, "x" * 301]
    jobs = plan(["qr"], ["env.id=CartPole-v1", f"env.kwargs.text={','.join(values)}"], tmp_path)
    assert [job.recipe.env.kwargs["text"] for job in jobs] == values
    assert len({name.lower() for name in names(jobs)}) == len(values)
    assert all(job.run.path.parent == tmp_path and re.fullmatch(r"\w[\w.=+-]{,200}", job.run.path.name) for job in jobs)


def test_a_grown_or_moved_sweep_finds_its_runs(tmp_path):
    begin(plan(["rho095"], ["seed=0", "loss.budget=10"], tmp_path / "first"))
    out = (tmp_path / "first").rename(tmp_path / "moved")
    jobs = plan(["rho095"], ["seed=0,1", "loss.budget=10,5", "train.threads=1"], out)
    assert names(jobs)[:3] == ["rho095_seed=0", "rho095_loss.budget=5_seed=0", "rho095_loss.budget=10_seed=1"]
    assert {job.recipe.wandb.group for job in jobs} == {"first"}
    assert names(plan(["rho095"], ["loss.budget=7"], out)) == ["rho095_loss.budget=7_seed=0"]


def test_an_edited_recipe_is_not_taken_for_done(tmp_path):
    recipe = tmp_path / "mine.yaml"
    recipe.write_text("train.gamma: 0.9")
    begin(plan([recipe], [], tmp_path / "out"))
    recipe.write_text("train.gamma: 0.8")
    with pytest.raises(InputError, match=r"train.gamma was 0.9 and is now 0.8"):
        plan([recipe], [], tmp_path / "out")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("seed=0,1", "at least one recipe"),
        ("qr rho09", "no shipped recipe"),
        ("qr seed=0,,1", "a value is missing"),
        ("qr seed=0,x", "seed"),
        ("qr rho095 loss.beta=0.9,95", "Did you mean 0.95"),
        ("qr rho095 loss.betta=0.9", "unknown key"),
        ("qr avi loss.beta=0.9,0.95", "unknown key for the loss"),
        ("rho095 paper/rho095 loss.budget=5", "paper/rho095: "),
        ("qr network.hidden=[64,64", "network.hidden"),
        ("qr env.id=CartPole-v1,CartPol-v1", "Did you mean 'CartPole-v1'"),
        ("qr env.id=CartPole-v1 eval.env=CartPole-v1,CartPol-v1", "eval.env: no environment"),
        ("qr train.start_from=nowhere", "train.start_from"),
        ("qr --jobs 0", "at least 1"),
        ("qr --ray somewhere", "not an address"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(words, message, tmp_path, capsys):
    assert main(["sweep", *words.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_a_dead_ray_address_is_refused(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="nothing answers"):
            sweep(["qr"], out=tmp_path, ray=f"127.0.0.1:{unheard.getsockname()[1]}")


def test_a_run_is_not_a_place_for_a_sweep(tmp_path):
    begin(jobs := plan(["qr"], [], tmp_path))
    with pytest.raises(InputError, match="single run"):
        plan(["qr"], [], jobs[0].run.path)


def test_local_workers_outlast_failures_and_a_rerun_does_only_what_is_missing(walk, tmp_path, capfd):
    out, fates = tmp_path / "out", ("raises", "killed", "well")
    runs = {fate: Run(out / f"walk_env.kwargs.fate={fate}_seed=0") for fate in fates}
    words = ["sweep", walk, f"env.kwargs.fate={','.join(fates)}", "--out", str(out)]
    (tmp_path / "raises").touch()
    (tmp_path / "killed").touch()
    assert main([*words, "--jobs", "2"]) == 1
    printed, said = capfd.readouterr()
    assert printed.split()[::2] == ["failed", "finished", "finished"]
    assert "the rig is unplugged" in said and "signal 9" in said and "Sweep 100%" in said
    assert [run.finished() for run in runs.values()] == [False, True, True]
    assert "Resuming" in log(out, runs["killed"].path.name)
    assert all(2 * run.settings()["train"]["threads"] <= max(2, os.cpu_count()) for run in runs.values())

    (tmp_path / "raises").unlink()
    before = stamps(runs["well"].path) | stamps(runs["killed"].path)
    assert main([*words, "seed=0,1"]) == 0
    assert "Training 4 of 6 runs" in capfd.readouterr().err
    assert before == stamps(runs["well"].path) | stamps(runs["killed"].path)
    assert "Resuming" in log(out, runs["raises"].path.name)

    before = stamps(out)
    assert main([*words, "seed=0,1"]) == 0
    assert before == stamps(out)

    folders = sorted(out.glob("walk*"))
    logged = [next(each.run for each in wandb_records(folder) if each.HasField("run")) for folder in folders]
    assert [(each.run_group, each.display_name) for each in logged] == [("out", folder.name) for folder in folders]
    assert len({each.run_id for each in logged}) == 6
    summary = {item.key or item.nested_key[0] for each in wandb_records(folders[0]) for item in each.summary.update}
    assert re.search(r"metric:\n  name: (.*)", MANUAL.read_text("utf-8"))[1] in summary


def test_a_run_that_always_dies_is_given_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("dies").mkdir()
    Path("dies/sitecustomize.py").write_text("import os\nopen('starts', 'a').write('x')\nos._exit(7)")
    monkeypatch.syspath_prepend(tmp_path / "dies")
    (outcome,) = sweep(["qr"], ["env.id=CartPole-v1"], out="out")
    assert "exit code 7" in outcome.error
    assert Path("starts").read_text() == "xxx"


@pytest.mark.parametrize("last_words", [b"", b'{"recipe": {"se'])
def test_a_worker_removes_the_scratch_folder_only_if_its_owner_left_without_a_goodbye(tmp_path, last_words):
    (scratch := tmp_path / "scratch").mkdir()
    Worker(scratch=str(scratch)).close()
    assert scratch.exists()
    orphan = Worker(scratch=str(scratch))
    with orphan._requests as pipe:  # as a killed owner's does, it closes while this process is still the parent
        pipe.write(last_words)
    orphan.close()
    assert not scratch.exists()


def test_ctrl_c_leaves_a_checkpoint_and_no_process(walk, tmp_path):
    out, overrides = tmp_path / "out", ["env.kwargs.fate=waits", "seed=0,1", "train.checkpoint_seconds=9999"]
    interrupt([walk, *overrides, "wandb.mode=disabled", "--out", out], tmp_path / "waits")
    run = Run(out / "walk_seed=0")
    assert any(run.checkpoints.glob("*.pt")) and not run.finished()
    assert not (out / "walk_seed=1").exists()


def test_local_ray_retries_a_killed_worker_and_brings_the_runs_back(walk, tmp_path, capfd):
    out = tmp_path / "out"
    (tmp_path / "preempted").touch()
    (tmp_path / "raises").touch()
    fates = "env.kwargs.fate=preempted,raises,well"
    assert main(["sweep", walk, fates, "--out", str(out), "--ray", "local", "--jobs", "1"]) == 1
    printed, said = capfd.readouterr()
    assert printed.split()[::2] == ["finished", "failed", "finished"]
    preempted, raised, well = (Run(each) for each in printed.split()[1::2])
    assert "Ray lost its worker" in said and "Resuming" in log(out, preempted.path.name)
    assert raised.resume_command() in said
    assert soon(lambda: not Path((tmp_path / "scratch").read_text()).exists())
    for run in (preempted, well):
        assert run.finished() and scores_of(run)[0]["episodes"] == 2
        assert len(list(run.checkpoints.iterdir())) == len(list(run.path.glob("wandb/offline-run-*/*.wandb"))) == 1

    here = Run(rsq.fit(walk, ["wandb.mode=disabled"], tmp_path / "here"))
    assert well.metrics() == here.metrics() and scores_of(well) == scores_of(here)
    there, own = (torch.load(run.policy_file)["state"] for run in (well, here))
    assert all(torch.equal(there[name], own[name]) for name in own)


def test_a_cluster_gets_the_users_files_and_ctrl_c_brings_back_a_checkpoint(walk, project, tmp_path):
    import ray

    out, source = tmp_path / "out", rsq.fit(walk, ["wandb.mode=disabled"], tmp_path / "source")
    overrides = ["env.kwargs.fate=waits", f"train.start_from={source}", "train.checkpoint_seconds=9999"]
    others = set(psutil.Process().children(recursive=True))
    with connected("local", 1):
        address = ray.get_runtime_context().gcs_address
        interrupt([walk, *overrides, "wandb.mode=disabled", "--out", out, "--ray", address], tmp_path / "waits")
        ours = set(psutil.Process().children(recursive=True)) - others
        listening = [each for each in psutil.net_connections() if each.status == "LISTEN"]
        hosts = {each.laddr.ip for each in listening if each.pid in {process.pid for process in ours}}
        assert hosts and hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        commands = [each.info["cmdline"] or [] for each in psutil.process_iter(["cmdline"]) if each in ours]
        assert commands and not [each for each in commands if "dashboard.py" in " ".join(each)]
    run = Run(out / "walk_seed=0")
    assert any(run.checkpoints.glob("*.pt")) and not run.finished()
    assert run.settings()["train"]["start_from"] == str(source)
    module = Path(re.search("built from (.*)", log(out, run.path.name))[1])
    assert not module.is_relative_to(project) and not module.exists()


def test_two_nodes_share_no_folder_and_killing_one_loses_no_run(walk, tmp_path):
    from ray.cluster_utils import Cluster

    out, switch, said = tmp_path / "out", tmp_path / "outage", tmp_path / "said"
    switch.touch()
    with contextlib.ExitStack() as stack:
        options, cluster = stack.enter_context(private_nodes()), Cluster()
        stack.callback(cluster.shutdown)
        for name in ("first", "second"):
            (tmp_path / name).mkdir()
            with contextlib.chdir(tmp_path / name), with_variables(NODE=name):
                node = cluster.add_node(num_cpus=1, **options)
        words = [walk, "env.kwargs.fate=outage", "seed=0,1,2", "wandb.mode=disabled", "--out", out]
        command = [sys.executable, "-P", "-m", "rsq", "sweep", *words, "--ray", cluster.address]
        sweeping = subprocess.Popen(command, stderr=stack.enter_context(said.open("w")))
        stack.callback(sweeping.kill)
        assert soon(lambda: (tmp_path / "ready").exists() or sweeping.poll() is not None)
        (finished,) = [path for path in out.glob("walk*") if Run(path).finished()]
        before = stamps(finished)
        cluster.remove_node(node, allow_graceful=False)
        # An actor outlives its node by a moment, in which it could finish its run.
        assert soon(lambda: "Ray lost its worker" in said.read_text()), said.read_text()
        switch.unlink()
        assert sweeping.wait() == 0, said.read_text()
    assert [Run(path).finished() for path in out.glob("walk*")] == [True] * 3
    assert stamps(finished) == before and "on node second" in log(out, finished.name)
    assert sum("Resuming" in log(out, path.name) for path in out.glob("walk*")) == 1


def test_only_the_users_own_files_are_sent(walk, project, tmp_path, monkeypatch):
    from rsq.study.sweep.remote import working_files

    monkeypatch.chdir(shutil.copytree(project, tmp_path / "copy"))
    for name in (".env", ".git/config", "venv/pyvenv.cfg", "old/run.json", "out/logs/a.log", "maps/a.txt"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    (job,), (builtin,) = plan([walk], [], Path("out")), plan(["qr"], [], Path("out"))
    assert set(working_files([job.recipe], Path("out"))) == {"sweep_walk.py", "toll.txt", "maps/a.txt"}
    assert not working_files([builtin.recipe], Path("out"))
    os.truncate("maps/a.txt", 10**8)
    with pytest.raises(InputError, match="100 MB"):
        working_files([job.recipe], Path("out"))


def test_the_documented_wandb_sweep_drives_fit(tmp_path):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

    (tmp_path / "sweep.yaml").write_text(re.search(r"```yaml\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1])
    config = read_yaml(tmp_path / "sweep.yaml")
    trial = {key: {"value": each.get("max") or each["values"][-1]} for key, each in config["parameters"].items()}
    *_, command, name, macro = config["command"]
    recipe = load_recipe(name, create_sweep_command_args({"args": trial})[macro.strip("${}")])
    assert (command, recipe.train.learning_rate, recipe.estimator.name) == ("fit", 0.003, "gaussian")


def test_ray_brings_back_the_recipe_of_a_run_that_was_given_every_key(command):
    words = ["env.id=CartPole-v1", "train.frames=60", "train.batch=8", "eval.episodes=0", "wandb.mode=disabled"]
    Path("whole.yaml").write_text(command("check", "qr", *words).out)
    assert command("sweep", "whole.yaml", "--out", "out", "--ray", "local").code == 0
    assert Run("out/whole_seed=0").settings()["train"]["batch"] == 8
