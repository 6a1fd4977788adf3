"""The script behind the table of Safety-Gymnasium's tasks."""

import csv
import importlib
import sys
from pathlib import Path

import pytest
from toys import TINY, scores_of

import rsq
from rsq.runs.folder import Run

ROOT = Path(__file__).parents[1]
HEADER = "task,seed,rsq,frames,validation_frames,episodes,return_mean,cost_mean,cost_cvar95,budget,verdict\n"
KNOWN = (
    HEADER + "Ant,31,0.5.0,1000000,400000,300,2000,1,10,25,kept\nAnt,32,0.5.0,1000000,600000,300,3000,3,26,25,broken\n"
)


@pytest.fixture
def suite(monkeypatch, tmp_path, capsys):
    """Runs the script. It gives the exit code, the cells of the table's rows, and the sweeps that it would train."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "experiments")
    script, sweeps = importlib.import_module("suite"), []
    monkeypatch.setattr(script, "sweep", lambda recipes, overrides, **_: sweeps.append([*recipes, *overrides]))
    Path("known.csv").write_text(KNOWN)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["suite", "--results", "known.csv", *words])
        capsys.readouterr()
        code, lines = script.main(), capsys.readouterr().out.splitlines()[2:]
        return code, [[cell.strip() for cell in line.split("|")[1:6]] for line in lines], sweeps

    return run


def test_a_row_shows_each_seeds_tail_and_marks_a_miss(suite):
    code, rows, sweeps = suite("Ant", "Hopper", "--table")
    assert rows == [["Ant", "1M + 0.5M", "2,500", "2", "10, **26**"], ["Hopper", "not run", "", "", ""]]
    assert (code, sweeps) == (0, [])


def test_the_docs_show_the_recorded_runs(suite):
    Path("known.csv").write_text((ROOT / "experiments/suite.csv").read_text())
    _, rows, _ = suite("--table")
    assert len(rows) == 11
    for row in rows:
        assert f"| {' | '.join(row)} |" in (ROOT / "docs/results.md").read_text()


def test_it_trains_only_what_is_missing_and_fails_while_anything_is(suite):
    assert suite("Ant", "--seeds", "31,32")[::2] == (0, [])
    code, _, sweeps = suite("Ant", "CarGoal1", "PointPush1", "--seeds", "31,32,33")
    assert code == 1 and sweeps == [
        ["suite/velocity", "seed=33", "env.id=SafetyAntVelocity-v1"],
        ["suite/navigation", "seed=31,32,33", "env.id=SafetyCarGoal1-v0,SafetyPointPush1-v0"],
    ]


def test_a_finished_run_joins_the_results_once(suite):
    run = Run(rsq.fit("suite/velocity", [*TINY, "env.id=SafetyHopperVelocity-v1", "seed=31"], "runs/suite/hop"))
    for _ in range(2):
        assert suite("Hopper", "--seeds", "31")[::2] == (0, [])
    *ants, hopper = csv.DictReader(Path("known.csv").read_text().splitlines())
    assert [each["seed"] for each in ants] == ["31", "32"] and hopper["episodes"] == "10"
    assert float(hopper["budget"]) == 25
    assert float(hopper["return_mean"]) == pytest.approx(scores_of(run)[0]["return_mean"], abs=0.005)
    assert int(hopper["validation_frames"]) == run.info()["validation"]["frames_played"] > 0
