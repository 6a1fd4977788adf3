"""A token, password or API key reaches the environment, and no file, log, report or export."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import valves  # noqa: F401 - so that a run may name it
from toys import TINY

import rsq
from rsq.envs.secrecy import hidden, hidden_override
from rsq.runs.folder import Run

TOKEN, PASSWORD = "tok-3141592", "pw-2718281"
URL = f"postgres://ada:{PASSWORD}@db/plant"
SECRETS = [f"env.kwargs.access_token={TOKEN}", f"env.kwargs.database.url={URL}"]
PLAIN = [*TINY, "env.id=valves:Remote", "loss.budget=1", "env.kwargs.max_tokens=7"]
pytestmark = pytest.mark.usefixtures("command")


def leaks(*texts):
    files = {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    found = files | {f"text {index}": text.encode() for index, text in enumerate(texts)}
    return [
        name for name, data in found.items() if any(each.encode() in name.encode() + data for each in (TOKEN, PASSWORD))
    ]


@pytest.mark.parametrize(
    "key",
    ["access_token", "Token", "apiKey", "API_KEY", "x-api-key", "db_password", "passwd", "secret_key", "clientSecret"],
)
def test_keys_that_name_a_secret(key):
    assert hidden({"a": [{key: "x"}]}) == {"a": [{key: "<secret>"}]}
    assert hidden_override(f"env.kwargs.{key}=x") == f"env.kwargs.{key}=<secret>"
    assert hidden_override(f"env.kwargs={{a: 1, {key}: x}}") == "env.kwargs=<secret>"


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ({"password": 123456, "secrets": {"a": "b"}}, {"password": "<secret>", "secrets": "<secret>"}),
        ({"urls": ["amqp://u:p@ss@host/q"]}, {"urls": ["amqp://u:<secret>@host/q"]}),
        ({"url": "https://host/a?api_key=abc&b=1"}, {"url": "https://host/a?api_key=<secret>&b=1"}),
        ({"max_tokens": 5, "tokenizer": "gpt2", "token": None, "use_token": True, "url": "http://host:80/a"}, None),
    ],
)
def test_values_that_hold_one_and_values_that_do_not(given, shown):
    assert hidden(given) == (shown or given) == hidden(hidden(given))


def test_a_fit_from_the_command_line_leaks_none_and_later_commands_ask_by_name(command, monkeypatch):
    words = [sys.executable, "-m", "rsq", "fit", "rho095", *PLAIN, *SECRETS, "wandb.mode=offline", "--out", "run"]
    fit = subprocess.run(
        words, env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)}, capture_output=True, text=True
    )
    assert fit.returncode == 0 and list(Path("run/wandb").glob("offline-run-*/*.wandb")), fit.stderr
    assert Run("run").settings()["env"]["kwargs"]["database"] == {"url": "postgres://ada:<secret>@db/plant"}
    refused = command("eval", "run")
    assert refused.code == 2 and "env.kwargs.access_token" in refused.err and "RSQ_ACCESS_TOKEN" in refused.err
    results = [command("eval", "run", "--json", *SECRETS), command("check", "rho095", *PLAIN, *SECRETS)]
    assert "conditions" not in json.loads(results[0].out)
    assert "conditions" not in rsq.evaluate("run", kwargs={"access_token": TOKEN, "database": {"url": URL}})
    monkeypatch.setenv("RSQ_ACCESS_TOKEN", TOKEN)
    monkeypatch.setenv("RSQ_DATABASE_URL", URL)
    results += [command("frontier", "run", "--env", "valves:Remote", "--episodes", "28", "--json")]
    results += [command("compare", "run", "--html", "report.html", "--csv", "table.csv", "--json")]
    results += [command("export", "run", "--out", "policy.onnx")]
    assert [each.code for each in results] == [0] * 5
    assert not leaks(fit.stdout, fit.stderr, *(each.out + each.err for each in results))


def test_a_resume_asks_for_them_again_and_an_error_does_not_quote_them(command):
    wrong = command("fit", "rho095", *PLAIN, SECRETS[0], SECRETS[1] + "s", "--out", "run")
    assert wrong.code == 2 and "no entry with <secret> at postgres://ada:<secret>@db/plants" in wrong.err
    recipe = rsq.recipe.load_recipe("rho095", [*PLAIN, *SECRETS])
    run = Run(rsq.fit(recipe, ["train.keep_replay=true"], "run"))
    run.record(status="training")
    again = ["fit", run.recipe_file, "--out", "run", "--resume"]
    assert "env.kwargs.access_token holds a secret" in command(*again).err
    assert command(*again, *SECRETS).code == 0 and run.finished() and not leaks(wrong.err)


def test_a_sweep_hands_them_to_its_workers(command):
    result = command("sweep", "rho095", *PLAIN, *SECRETS, "--out", "runs")
    assert result.code == 0 and "already finished" in command("sweep", "rho095", *PLAIN, *SECRETS, "--out", "runs").err
    swept = command("sweep", "rho095", *PLAIN, f"{SECRETS[0]},other", SECRETS[1], "--out", "runs")
    assert swept.code == 2 and not leaks(result.out, result.err, swept.err)


def test_no_other_option_may_hold_one():
    with pytest.raises(rsq.InputError, match=r"wandb\.name looks like a secret"):
        rsq.recipe.load_recipe("rho095", [f"wandb.name={URL}"])
    assert rsq.recipe.load_recipe("rho095", ["env.id=valves:Valve", "loss.budget={token: 5}"]).loss.budget["token"] == 5
