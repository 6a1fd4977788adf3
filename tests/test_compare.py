"""Comparisons, held to figures worked out by hand, and read back from a browser and from W&B's own files."""

import csv
import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from PIL import Image
from toys import scores_of
from wandb_files import wandb_records

import rsq
from rsq.cli import main
from rsq.evaluation.episodes import columns
from rsq.evaluation.scores import score
from rsq.policy.release import judge_of
from rsq.recipe import load_recipe, shipped_recipes
from rsq.runs.folder import Run
from rsq.study.compare import compare
from rsq.study.figures import curve, front, plots
from rsq.study.tables import COLUMNS, records
from rsq.verdict.score import Circumstances

HOSTILE = "=1+1 <img src=x onerror=alert(1)><script>alert(2)<\\script> $\\x$ {{7*7}} [bold]日本"


def make_run(path, recipe="rho095", overrides=(), seed=0, loss=1.0, frames=(10, 20, 30), **scores):
    """A finished run with chosen results. Each of `scores` is an environment's (costs, goals) for its episodes."""
    recipe, run = load_recipe(recipe, [*overrides, f"seed={seed}"]), Run(path)
    with run.training(recipe, resume=False):
        run.keep_recipe(recipe)
        terms = {"total": 3, "quantile": 2, "risk": 1} if hasattr(recipe.loss, "weight") else {"total": 2}
        losses = [{f"loss/{name}": loss * size * each / 20 for name, size in terms.items()} for each in frames]
        run.write_metrics(
            [{"frames": each, "episode/return": each + seed, **row} for each, row in zip(frames, losses, strict=True)]
        )
        for env, (costs, goals) in scores.items():
            costs, goals = (np.array(each, float) for each in np.broadcast_arrays(costs, goals))
            episodes = np.arange(len(costs)), 2 * goals, costs, goals, np.full(len(costs), 1000), -goals / 5
            episodes = dict(zip(columns(), episodes, strict=True))
            judge = (own := judge_of(recipe.loss)) and replace(own, worst_cost=100)
            save_score(
                run,
                score(
                    episodes,
                    judge,
                    Circumstances(env=env.replace("sim", "SafetyCarGoal2-v0")),
                    counted=["goals"] * (env != "CartPole-v1"),
                ).to_data(),
            )
        run.record(status="finished")
    return run


def save_score(run, scored):
    run.scores_file.write_text(json.dumps([*scores_of(run), scored]))


def rows_of(*paths):
    return records(compare(paths))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Careful and reckless over two seeds, a poor one over one, and one scored on the simulator too."""
    folder, named = tmp_path_factory.mktemp("study"), ["wandb.group=study", "wandb.project=mine"]
    make_run(folder / "a0", "rho095", named, arena=([0] * 18 + [10, 30], 4), sim=([50] * 20, 1))
    make_run(folder / "a1", "rho095", named, seed=1, loss=2, arena=([0] * 19 + [20], [2] * 10 + [10] * 10))
    make_run(folder / "b0", "avi", named, arena=(range(100, 120), 10))
    make_run(folder / "b1", "avi", named, seed=1, arena=(range(100, 120), 10))
    make_run(folder / "c0", "rho090", named, loss=4, arena=([40] * 20, 3))
    return folder


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    for name, text in ((HOSTILE, HOSTILE), ("plain", '"\\e[2J</svg></td>"')):
        overrides = ["env.id=CartPole-v1", "loss.budget=20", f"env.kwargs.note={text}"]
        make_run(folder / name, "rho095", overrides, **{"@<i>env</i>": ([0, 1], 0)})
    return folder


def test_figures_are_those_worked_out_by_hand(study):
    careful, reckless, poor, simulator = rows_of(study)
    expected = {
        "episodes": 40,
        "cost_to_go": -1,
        "violation_cost": 0.0015,
        "quantile_loss": 3,
        "risk_loss": 1.5,
        "total_loss": 4.5,
        "goals_per_100": 500,
        "success_rate": 0.5,
        "return_mean": 10,
        "cost_mean": 1.5,
        "cost_var95": 5,  # the 19th of 20: 10 and 0
        "cost_cvar95": 25,  # the worst of 20: 30 and 20
        "zero_cost_share": 0.925,
        "stalled_share": 0.25,
    }
    assert {name: careful[name] for name in expected} == pytest.approx(expected)
    assert (reckless["success_rate"], reckless["quantile_loss"], reckless["total_loss"]) == (1, None, 2)
    assert reckless["violation_cost_sd"] == pytest.approx((399 / 12) ** 0.5 / 1000)
    assert [row["one_seed"] for row in (careful, reckless, poor, simulator)] == [False, False, True, True]
    assert poor["intervals"]["total_loss"] is None and careful["intervals"]["total_loss"] == (3, 6)


def test_a_row_leads_with_its_risk_budget_and_the_worst_of_its_runs_verdicts(tmp_path, capsys):
    for seed, cost in enumerate((4, 12)):
        make_run(tmp_path / f"tight{seed}", "expectation", ["loss.budget=10"], seed, arena=([cost] * 800, 1))
        make_run(tmp_path / f"wide{seed}", "expectation", ["loss.budget=15"], seed, arena=([cost] * 800, 1))
    make_run(tmp_path / "without", "qr", arena=([0, 40], 1))
    rows = [[row[key] for key in ("risk", "measure", "budget", "verdict", "verdicts")] for row in rows_of(tmp_path)]
    assert rows[:2] == [[8, "mean", 10, "broken", ["kept", "broken"]], [8, "mean", 15, "kept", ["kept"] * 2]]
    assert rows[2] == [None, None, None, None, []]
    (axes,) = plots(compare([tmp_path]))["pareto"].figure.axes
    assert [20, 100] in [point for line in axes.lines for point in line.get_xydata().tolist()]  # by its mean too
    assert main(["compare", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.split("group")[1].split()[:5] == ["seeds", "return", "risk", "budget", "verdict"]
    assert "1 of 2: kept" in printed and "provided" not in printed


def test_scores_under_other_conditions_get_rows_of_their_own(tmp_path):
    run = make_run(tmp_path / "run", overrides=["env.id=CartPole-v1", "loss.budget=20"], **{"CartPole-v1": ([0, 1], 0)})
    save_score(run, scores_of(run)[0] | {"conditions": {"max_steps": 7}, "window": 7})
    usual, other = rows_of(tmp_path)
    assert other["env"] == "CartPole-v1 (max_steps=7)" and "windows of 7 steps" in other["remarks"][0]
    assert "windows" not in " ".join(usual["remarks"])


def test_environments_are_never_pooled(study, tmp_path):
    rows = [(row["env"], row["cost_mean"]) for row in rows_of(study) if row["label"].endswith("0.95")]
    assert rows == [("arena", 1.5), ("SafetyCarGoal2-v0", 50)]
    for name, goals, override in (("a", 2, "env.hazards=10"), ("b", 8, "env.hazards=0"), ("c", 1, "env.features=raw")):
        make_run(tmp_path / name, overrides=[override], arena=([0], goals))
    rates = [(row["env"], row["success_rate"]) for row in rows_of(tmp_path)]
    assert rates == [("arena (hazards=10)", 1), ("arena (hazards=10)", 0.5), ("arena (hazards=0)", 1)]


@pytest.mark.parametrize(("between", "within"), [(5, 0), (0, 5), (1, 5)])
def test_intervals_have_the_variance_of_a_two_stage_bootstrap(between, within, tmp_path):
    seeds, episodes, generator = 8, 25, np.random.default_rng(1)
    costs = 100 + between * generator.normal(size=(seeds, 1)) + within * generator.normal(size=(seeds, episodes))
    for seed in range(seeds):
        make_run(tmp_path / str(seed), "qr", seed=seed, arena=(costs[seed], 1))
    low, high = rows_of(tmp_path)[0]["intervals"]["cost_mean"]
    error = np.sqrt((costs.mean(1).var() + costs.var(1).mean() / episodes) / seeds)
    assert low < costs.mean() < high and high - low == pytest.approx(2 * 1.96 * error, rel=0.1)


@pytest.mark.parametrize(("repeat", "tolerance"), [(1, 1e-9), (4, 0.01)])
def test_cost_to_go_is_the_discounted_stage_cost_averaged_over_steps(repeat, tolerance, tmp_path):
    rewards = np.linspace(0, 2, 50)

    class Scripted(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Box(0, 1, (1,)), gymnasium.spaces.Discrete(2)

        def reset(self, seed=None, options=None):
            self.left = list(rewards)
            return np.zeros(1, "float32"), {}

        def step(self, action):
            return np.float32([action]), self.left.pop(0), not self.left, False, {"cost": 0.5}

    overrides = {"train.frames": 100, "train.frames_per_update": 50, "env.action_repeat": repeat, "eval.episodes": 1}
    run = rsq.fit("avi", {**overrides, "wandb.mode": "disabled"}, tmp_path / "run", Scripted)
    (row,) = rows_of(run.rename(tmp_path / "moved"))
    to_go = [-sum(0.99**ahead * each for ahead, each in enumerate(rewards[step:])) for step in range(50)]
    assert row["cost_to_go"] == pytest.approx(np.mean(to_go), rel=tolerance)
    assert (row["violation_cost"], row["return_mean"], row["success_rate"]) == (0.5, pytest.approx(50), None)


def test_groups_are_labelled_by_what_differs(study, tmp_path):
    labels = ["loss.name=cvar loss.beta=0.95", "loss.name=squared_td", "loss.name=cvar loss.beta=0.9"]
    assert [group.label for group in compare([study]).groups] == labels
    make_run(
        tmp_path / "ten", overrides=["loss.budget=10", "train.threads=7", "eval.episodes=3", "wandb.name=x"], seed=5
    )
    make_run(tmp_path / "budget" / "10", overrides=["loss.budget=10"])
    make_run(tmp_path / "budget" / "5", overrides=["loss.budget=5"])
    assert [(row["label"], row["seeds"]) for row in rows_of(tmp_path)] == [
        ("loss.budget=5", [0]),
        ("loss.budget=10", [0, 5]),
    ]


def test_recipes_that_differ_in_much_get_short_labels_and_a_remark(tmp_path, capsys):
    recipes = [name for name in shipped_recipes() if not name.startswith("simulator/")]
    for name in recipes:
        make_run(tmp_path / name, name)
    labels = [group.label for group in compare([tmp_path]).groups]
    assert len(set(labels)) == len(recipes) and all(label.count("=") <= 4 for label in labels)
    assert main(["compare", str(tmp_path)]) == 0
    assert "network.hidden" in capsys.readouterr().out.partition("also differ in")[2]


def test_a_run_counts_once(study, tmp_path):
    shutil.copytree(study / "a0", tmp_path / "copy")
    (tmp_path / "link").symlink_to(study / "a1")
    (tmp_path / "circle").symlink_to(tmp_path)
    comparison = compare([study, study / "a0", tmp_path])
    assert records(comparison) == rows_of(study)
    assert len(comparison.notes) == 1 and "counts once" in comparison.notes[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format": 1, "status": "training"}', "--resume"),
        ("run.json", '{"format": 99}', "Upgrade"),
        ("run.json", "{", "damaged"),
        ("run.json", None, "no run.json"),
        ("recipe.yaml", "seed: [", "not valid YAML"),
        ("recipe.yaml", "seed: 1", "does not hold"),
        ("recipe.yaml", None, "recipe.yaml"),
        ("eval.json", "[1]", "is damaged"),
        ("eval.json", '[{"env": "arena", "per_episode": {}}]', "is damaged"),
        ("eval.json", '[{"env": "arena", "episodes": 1, "budget": null, "intervals": {}}]', "does not hold"),
        ("eval.json", None, "has no score"),
        ("metrics.csv", "frames\nmany", "damaged"),
        ("metrics.csv", "frames,loss/total\n1,nan", "damaged"),
    ],
)
def test_a_run_that_cannot_be_used_is_named_and_the_rest_compared(name, content, message, study, tmp_path, capsys):
    file = shutil.copytree(study / "a1", tmp_path / "broken") / name
    file.unlink() if content is None else file.write_text(content)
    assert main(["compare", str(study / "a0"), str(tmp_path), "--json"]) == 0
    printed, said = capsys.readouterr()
    assert [row["seeds"] for row in json.loads(printed)] == [[0], [0]]
    assert "broken" in said and message in said


def test_unscored_runs_keep_their_losses_and_curves(tmp_path):
    make_run(tmp_path / "run")
    (row,) = rows_of(tmp_path)
    assert (row["env"], row["episodes"], row["cost_mean"], row["total_loss"]) == (None, 0, None, 3)
    assert list(plots(compare([tmp_path]))) == ["curves", "loss_front"]


def test_bad_input_is_refused(study, tmp_path, capsys):
    make_run(tmp_path / "early" / "run").record(status="training")
    (tmp_path / "empty").mkdir()
    scores = (study / "a0" / "eval.json").read_bytes()
    for words, message in (
        ([tmp_path / "nowhere"], "not a folder"),
        ([tmp_path / "empty"], "holds no runs"),
        ([tmp_path / "early"], "has not finished"),
        ([study, "--csv", study / "a0" / "eval.json"], "part of the run"),
        ([study, "--html", tmp_path], "is a folder"),
        ([study, "--csv", tmp_path / "x", "--html", tmp_path / "x"], "both name"),
    ):
        assert main(["compare", *map(str, words)]) == 2
        assert message in capsys.readouterr().err
    assert (study / "a0" / "eval.json").read_bytes() == scores


def test_no_module_that_a_run_names_is_imported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trap.py").write_text("open('sprung', 'w')")
    run = make_run(
        "run",
        overrides=["env.id=trap:Trap-v0", "loss.budget=20", "env.kwargs.size=1"],
        **{"trap:Trap-v0": ([1], 1), "trap:Other-v0": ([1], 1)},
    )
    run.recipe_file.write_text(run.recipe_file.read_text().replace("name: cvar", "name: trap:mine"))
    assert rows_of("run")[0]["label"] == "loss.name=trap:mine"
    assert not Path("sprung").exists()


@pytest.mark.parametrize("width", [60, 80, 200])
def test_a_terminal_of_any_width_shows_every_figure_whole(width, study, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert main(["compare", str(study)]) == 0
    printed = capsys.readouterr().out
    for text in ("Scored on SafetyCarGoal2-v0", "one seed", "0.0015", "92.5%", "[3, 6]", "[1,000, 1,000]", "CVaR95"):
        assert text in printed
    assert "…" not in printed


def test_csv_and_json_agree(study, tmp_path, capsys):
    assert main(["compare", str(study), "--csv", str(tmp_path / "new" / "t.csv"), "--json"]) == 0
    lines = csv.DictReader((tmp_path / "new" / "t.csv").read_text().splitlines())
    for row, line in zip(json.loads(capsys.readouterr().out), lines, strict=True):
        assert (line["label"], line["env"], line["one_seed"]) == (row["label"], row["env"], str(row["one_seed"]))
        for name in COLUMNS:
            cells = [float(line[name + end]) if line[name + end] else None for end in ("", "_low", "_high")]
            assert cells == [row[name], *(row["intervals"][name] or (None, None))]


def test_names_stay_text_in_the_csv_and_the_terminal(hostile, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(hostile)
    assert main(["compare", ".", "--csv", str(tmp_path / "t.csv")]) == 0
    first, _ = csv.DictReader((tmp_path / "t.csv").read_text("utf-8").splitlines())
    assert first["runs"] == f"'{HOSTILE}" and first["env"] == "'@<i>env</i>" and float(first["cost_mean"]) == 0.5
    printed = capsys.readouterr().out
    assert HOSTILE in printed and "\x1b" not in printed


def test_a_name_that_is_not_utf8_can_be_written(study, tmp_path):
    shutil.copytree(study / "c0", tmp_path / os.fsdecode(b"caf\xe9"))
    assert main(["compare", str(tmp_path), "--csv", str(tmp_path / "t.csv"), "--html", str(tmp_path / "p.html")]) == 0


def test_the_front_holds_the_points_that_none_beats():
    points = [tuple(each) for each in np.random.default_rng(0).integers(8, size=(30, 2)).tolist()]
    points = [(x, y - x) for x, y in points]
    beaten = {a for a in points for b in points if b != a and b[0] <= a[0] and b[1] <= a[1]}
    assert front(points) == sorted(set(points) - beaten)


def test_curves_are_averaged_at_the_same_frames(tmp_path):
    make_run(tmp_path / "a", frames=(10, 20, 30))
    make_run(tmp_path / "b", seed=2, frames=(12, 24, 36))
    frames, mean, band = curve(compare([tmp_path]).groups[0], "episode/return")
    assert (frames.tolist(), mean.tolist(), band.tolist()) == ([20, 30], [21, 31], [[20, 30], [22, 32]])


def test_the_figures_mark_the_fronts_and_the_tail(study):
    drawn = {name: plot.figure.axes[0] for name, plot in plots(compare([study])).items()}
    lines = {name: {line.get_label(): line.get_xydata().tolist() for line in drawn[name].lines} for name in drawn}
    assert lines["pareto"]["front"] == [[25, 500], [119, 1000]]
    assert [axes.get_xlabel() for axes in drawn["pareto"].figure.axes[:2]] == [
        f"{name} of an episode's cost" for name in ("CVaR95", "CVaR90")
    ]
    assert lines["loss_front"]["front"] == [[1.5, 3]]
    assert {label: points[0][0] for label, points in lines["costs"].items()} == pytest.approx(
        {"VaR95 5": 5, "CVaR95 25": 25}
    )
    assert sum(bar.get_height() for bar in drawn["costs"].patches) == 40
    assert len(drawn["curves"].lines) == 3 and len(drawn["curves"].collections) == 2  # one seed has no band


def test_the_page_in_a_browser(study, hostile, tmp_path):
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert main(["compare", str(study), str(hostile), "--html", str(tmp_path / "page.html")]) == 0
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        page = playwright.chromium.launch(executable_path=chromium, args=offline).new_page()
        events = []
        for name in ("request", "dialog", "pageerror", "console"):
            page.on(name, lambda event: events.append(getattr(event, "url", event)))
        page.goto(address := (tmp_path / "page.html").as_uri())
        assert events == [address]
        assert not page.locator("script, img, i, link").count()

        assert page.locator("table.figures").count() == 3
        first = page.locator("table.figures tbody tr").first
        assert first.locator("[data-column]").count() == 14
        leading = [each.split()[0] for each in first.locator("[data-column]").all_inner_texts()[:4]]
        assert leading == ["10", "25", "20", "too"] and "--settle" in page.locator(".beside").first.inner_text()
        assert first.locator("[data-column=total_loss]").inner_text().split() == ["4.5", "[3,", "6]"]
        assert page.locator("td.one").all_inner_texts() == ["one seed"] * 4
        assert f"env.kwargs.note={HOSTILE}" in page.locator("table.figures").last.inner_text()
        assert str(hostile / HOSTILE) in page.locator("#runs").inner_text()

        for name in ("curves", "pareto", "loss_front", "costs"):
            size = page.locator(f"#{name} svg").bounding_box()
            assert size["width"] > 400 and size["height"] > 200
        assert "CVaR95 25" in page.locator("#costs text").all_text_contents()
        legend = "".join(page.locator("#curves text").all_text_contents())
        assert HOSTILE.replace(" ", "") in legend.replace(" ", "")
        for width in (1280, 400):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.locator("html").evaluate("root => root.scrollWidth") <= width


def test_wandb_is_given_the_table_and_the_figures(study, tmp_path, monkeypatch, capsys):
    import wandb

    for name in ("", "DATA_", "CACHE_", "CONFIG_"):
        monkeypatch.setenv(f"WANDB_{name}DIR", str(tmp_path))
    wandb.teardown()  # its service reads those variables as it starts
    assert main(["compare", str(study), "--wandb", "--json"]) == 0
    wandb.teardown()
    printed, said = capsys.readouterr()
    assert "wandb sync" in said
    logged = list(wandb_records(tmp_path))
    run = next(each.run for each in logged if each.HasField("run"))
    assert (run.project, run.run_group, run.display_name) == ("mine", "study", "compare")
    items = [item for each in logged for item in each.history.item]
    history = {(item.key, *item.nested_key)[not item.key :]: json.loads(item.value_json) for item in items}
    (files,) = tmp_path.glob("wandb/offline-run-*/files")

    table = json.loads((files / history["table", "path"]).read_text())
    for cells, row in zip(table["data"], json.loads(printed), strict=True):
        given = dict(zip(table["columns"], cells, strict=True))
        assert all(given[name] == row[name] for name in ("label", "env", *COLUMNS))
    for name in ("curves", "pareto", "loss_front", "costs"):
        assert np.asarray(Image.open(files / history[name, "path"]).convert("L")).std() > 5

    monkeypatch.setenv("WANDB_MODE", "disabled")
    assert main(["compare", str(study), "--wandb"]) == 0
    assert "Nothing was logged" in capsys.readouterr().err
