"""The real W&B client, set up as its users set it up, against a stand-in server."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from lightning import Callback
from test_runs import PROCESSES, ROUND, in_another_process, signal_at
from toys import TINY, scores_of
from wandb_files import wandb_records
from wandb_server import Server

import rsq
from rsq.recipe import load_recipe
from rsq.runs.folder import Run
from rsq.study.sweep.plan import plan

SETTINGS = ["env.id=toys:Noise-v0", *TINY, "train.frames=400", "wandb.mode=auto", "train.checkpoint_seconds=0"]
FIT = ["fit", "qr", *SETTINGS, "--out", "run", "--resume"]


def variables(home, **more):
    """Those of a user whose home is `home`, and who has set nothing else for W&B."""
    others = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB_", "XDG_", "NETRC"))}
    return others | {"HOME": str(home), "WANDB_ERROR_REPORTING": "false", **more}


def wandb(*words, home=None):
    command = [sys.executable, "-m", "wandb", *words]
    subprocess.run(command, env=variables(home or Path("home").resolve()), check=True, capture_output=True)


@pytest.fixture(scope="module")
def logged_in(tmp_path_factory):
    server, home = Server(), tmp_path_factory.mktemp("home")
    wandb("login", "--host", server.url, "k" * 40, home=home)
    yield server, home
    server.shutdown()


@pytest.fixture
def server(logged_in, command):
    server, home = logged_in
    shutil.copytree(home, "home")
    server.up = True
    server.runs.clear(), server.requests.clear()
    return server


def become(environment, *stop):
    os.environ.clear()
    os.environ.update(environment)
    if stop:
        signal_at(*stop)


def rsq_as_user(words, *stop, **more):
    return in_another_process(words, become, variables(Path("home").resolve(), **more), *stop)


def in_python(function, **more):
    """Call `function` in a process of the user's."""
    process = PROCESSES.Process(target=_call, args=(function, variables(Path("home").resolve(), **more)))
    process.start()
    process.join()
    assert process.exitcode == 0


def _call(function, environment):
    become(environment)
    function()


def rows_of(run):
    return [{key: value for key, value in row.items() if not key.startswith("_")} for row in run["history"]]


def offline_rows(folder="run"):
    (path,) = Path(folder, "wandb").glob("offline-run-*/*.wandb")
    return [each for each in wandb_records(path) if each.HasField("history")]


def test_after_a_login_a_fit_and_a_comparison_reach_the_server(server):
    code, errors = rsq_as_user(FIT)
    run, logged = Run("run"), server.runs[Run("run").info()["wandb_id"]]
    assert code == 0 and f"W&B: {server.url}/me/rsq/runs/" in errors and "offline" not in errors
    assert (logged["project"], logged["displayName"], logged["exit_code"]) == ("rsq", "run", 0)
    assert json.loads(logged["config"])["loss"]["value"] == run.settings()["loss"]
    assert (
        rows_of(logged) == run.metrics() and logged["summary"]["eval/return_mean"] == scores_of(run)[0]["return_mean"]
    )

    code, errors = rsq_as_user(["compare", "run", "--wandb"], WANDB_PROJECT="mine")
    (compared,) = (each for each in server.runs.values() if each is not logged)
    assert code == 0 and (compared["project"], compared["displayName"], compared["exit_code"]) == ("mine", "compare", 0)
    (row,) = compared["history"]
    table = json.loads(server.files[f"/upload/{row['table']['path']}"])
    assert table["data"][0][table["columns"].index("return_mean")] == scores_of(run)[0]["return_mean"]
    assert server.files[f"/upload/{row['curves']['path']}"].startswith(b"\x89PNG")


def test_without_a_login_it_is_offline_and_never_prompts(server):
    Path("home/.netrc").unlink()
    code, errors = rsq_as_user([*FIT, "wandb.mode=online"])
    assert code == 0 and "`wandb login`" in errors and offline_rows() and not server.runs


@pytest.mark.parametrize("setting", ["offline", "disabled"])
def test_wandb_offline_and_disabled_hold_even_over_the_recipe(server, setting):
    wandb(setting)
    server.requests.clear()
    for words in (FIT, [*FIT, "wandb.mode=online", "--out", "other"], ["compare", "run", "--wandb"]):
        assert rsq_as_user(words)[0] == 0
    assert not server.requests and bool(list(Path("run").glob("wandb/offline-run-*"))) == (setting == "offline")


def go_offline_between_two_fits():
    rsq.fit("qr", SETTINGS, "first")
    wandb("offline")
    rsq.fit("qr", SETTINGS, "second")


def test_wandb_offline_holds_in_a_process_that_was_online(server):
    in_python(go_offline_between_two_fits)
    assert list(server.runs) == [Run("first").info()["wandb_id"]] and offline_rows("second")


def tell_ray():
    from rsq.study.sweep.remote import wandb_variables

    Path("told").write_text(json.dumps(wandb_variables([load_recipe("qr")])))


def test_a_ray_cluster_is_told_the_settings_and_no_credential(server):
    wandb("offline")
    in_python(tell_ray, WANDB_PROJECT="mine", WANDB_API_KEY="s" * 40)
    told = {"MODE": "offline", "PROJECT": "mine", "BASE_URL": server.url, "ERROR_REPORTING": "false"}
    assert json.loads(Path("told").read_text()) == {f"WANDB_{name}": value for name, value in told.items()}


@pytest.mark.parametrize(
    ("overrides", "shown"),
    [([], ["mine", "trial", ["a", "b"]]), (["wandb.project=rsq", "wandb.name=x", "wandb.tags=c"], ["rsq", "x", ["c"]])],
)
def test_wandbs_variables_yield_to_the_recipe_alone(server, overrides, shown):
    assert rsq_as_user([*FIT, *overrides], WANDB_PROJECT="mine", WANDB_NAME="trial", WANDB_TAGS="a,b")[0] == 0
    (logged,) = server.runs.values()
    assert [logged[key] for key in ("project", "displayName", "tags")] == shown


@pytest.mark.parametrize(("key", "hidden"), [("cost", True), ("goal_met", False)])
def test_goals_get_a_panel_only_where_there_are_any(server, key, hidden):
    assert rsq_as_user([*FIT, f"env.kwargs.key={key}", "wandb.mode=offline"])[0] == 0
    (path,) = Path("run/wandb").glob("offline-run-*/*.wandb")
    *_, last = (each.metric for each in wandb_records(path) if each.metric.name == "episode/goals")
    assert last.options.hidden == hidden and not server.requests


def test_a_sweep_keeps_the_users_name_and_group(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_NAME", "trial")
    monkeypatch.setenv("WANDB_RUN_GROUP", "mine")
    ((recipe, _),) = plan(["qr"], [], tmp_path)
    assert (recipe.wandb.name, recipe.wandb.group) == ("trial qr_seed=0", "mine")


def test_a_server_that_is_down_at_the_start_leaves_an_offline_run(server):
    server.up = False
    code, errors = rsq_as_user(FIT, WANDB_INIT_TIMEOUT="1", WANDB_HTTP_TIMEOUT="1")
    assert code == 0 and "could not start online" in errors and len(offline_rows()) == len(Run("run").metrics())
    assert errors.split()[errors.split().index("sync") + 1].endswith(Run("run").info()["wandb_id"])


def test_a_killed_run_goes_on_in_the_same_wandb_run_with_each_row_once(server):
    assert rsq_as_user(FIT, signal.SIGINT, ROUND, 3)[0] == 130
    (logged,) = server.runs.values()
    assert len(logged["history"]) == 3
    server.up = False
    assert rsq_as_user(FIT, signal.SIGKILL, ROUND, 3, WANDB_INIT_TIMEOUT="1", WANDB_HTTP_TIMEOUT="1")[0] < 0
    server.up = True
    assert rsq_as_user(FIT)[0] == 0
    assert list(server.runs.values()) == [logged] and rows_of(logged) == Run("run").metrics()


class Outage(Callback):
    def on_train_end(self, *_):
        self.server.up = False


def lose_the_server_and_fit():
    Outage.server = server = Server()
    os.environ.update(WANDB_BASE_URL=server.url, WANDB_API_KEY="k" * 40)
    with Path("stderr").open("w", buffering=1) as sys.stderr:
        rsq.fit("qr", SETTINGS, "run", callbacks=[Outage()])
    sys.stderr = sys.__stderr__


def test_an_outage_at_the_end_does_not_hang_the_fit(server):
    in_python(lose_the_server_and_fit, WANDB_FINISH_TIMEOUT="1")
    assert Run("run").finished() and "To send the rest: wandb sync run/wandb/run-" in Path("stderr").read_text()


def fit_within_the_users_own_run():
    import wandb

    with wandb.init() as theirs:
        rsq.fit("qr", SETTINGS, "run")
        theirs.log({"afterwards": 1})


AGENT = {"WANDB_SWEEP_ID": "sweep", "WANDB_RUN_ID": "trial1", "WANDB_PROJECT": "tuning", "WANDB_ENTITY": "me"}


@pytest.mark.parametrize("opened", [False, True])
def test_under_a_sweep_agent_the_run_is_the_agents(server, opened):
    in_python(fit_within_the_users_own_run, **AGENT) if opened else rsq_as_user(FIT, **AGENT)
    assert list(server.runs) == [Run("run").info()["wandb_id"]] == ["trial1"]
    assert "eval/return_mean" in server.runs["trial1"]["summary"] and server.runs["trial1"]["sweep"] == "sweep"


def test_a_run_of_the_users_own_is_left_alone(server):
    in_python(fit_within_the_users_own_run)
    ours = server.runs.pop(Run("run").info()["wandb_id"])
    (theirs,) = server.runs.values()
    assert rows_of(theirs) == [{"afterwards": 1}] and rows_of(ours) == Run("run").metrics()


@pytest.mark.parametrize(
    ("override", "message"),
    [(f"wandb.tags=a,{'x' * 65}", "at most 64 characters"), ("wandb.project=a/b", "W&B allows none of")],
)
def test_check_refuses_what_wandb_would(command, override, message):
    result = command("check", "qr", override)
    assert result.code == 2 and message in result.err
    assert command("check", "qr", f"wandb.tags={'x' * 64}").code == 0


def fit_in_two_folders():
    for folder in ("one", "two"):
        Path(folder).mkdir()
        with contextlib.chdir(folder):
            rsq.fit("qr", SETTINGS, "run")


def test_a_run_keeps_its_files_after_the_working_folder_has_changed(command):
    in_python(fit_in_two_folders, WANDB_MODE="offline")
    assert len(offline_rows("one/run")) == len(offline_rows("two/run")) > 0


def test_an_offline_run_names_no_file_outside_its_folder(command):
    assert command("fit", "rho095", *SETTINGS, "loss.budget=20", "wandb.mode=offline", "--out", "run").code == 0
    records = list(wandb_records(Path("run").rename("moved")))
    (files,) = Path("moved/wandb").glob("offline-run-*/files")
    named = [file.path for each in records for file in each.files.files]
    assert not any(each.HasField("artifact") for each in records)
    assert any("frontier" in name for name in named) and all((files / name).is_file() for name in named)


def test_a_script_may_end_with_a_boolean(command):
    script = "import sys; from rsq.runs.tracking import *; tracker = Tracker(Wandb(mode='offline'))"
    script += "; tracker.start(Path(), {}, 'run'); tracker.finish({}); sys.exit(False)"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.returncode == 0 and "offline" in ended.stderr and "Error" not in ended.stderr
