"""Tasks that run in the environment that install.sh made. `nox` alone runs lint, types and tests."""

import re
import sys
import tempfile

import nox

nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]
TWO_CORES = ["-n", "2", "--dist", "loadfile"]


@nox.session
def lint(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "ruff", "check")
    session.run(sys.executable, "-m", "ruff", "format", "--check")


@nox.session
def types(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "mypy")


@nox.session
def tests(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "pytest", *(session.posargs or [*TWO_CORES, "-m", "not learning"]))


@nox.session
def learning(session: nox.Session) -> None:
    """The tests that train until a known optimum is reached."""
    session.run(sys.executable, "-m", "pytest", "-n", "2", "-m", "learning", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Speed and memory, as ratios. Run it on an idle machine."""
    session.run(sys.executable, "tests/benchmarks/run.py", *session.posargs)


@nox.session
def safety(session: nox.Session) -> None:
    """Whether asking for safety makes anything worse, on six public tasks."""
    session.run(sys.executable, "tests/benchmarks/safety.py", *session.posargs)


@nox.session
def suite(session: nox.Session) -> None:
    """The table of Safety-Gymnasium's tasks in docs/results.md."""
    session.run(sys.executable, "experiments/suite.py", *session.posargs)


@nox.session
def paper(session: nox.Session) -> None:
    """The tables and figures of docs/paper.md, results.md and verdict.md."""
    session.run(sys.executable, "experiments/redo.py", *session.posargs)


@nox.session(venv_backend="venv")
def lowest(session: nox.Session) -> None:
    """In an environment of its own, the declared lower bounds fit, export, compare and sweep."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["safety"], *extras["ray"]]
    session.install("torch==2.13.0")
    session.install(".", *(re.sub(r">=([\d.]+).*", r"==\1", each) for each in declared))
    session.install("--no-deps", "safety-gymnasium==1.0.0")
    short = ["train.frames=2e4", "env.steps=100", "eval.seeds=0", "eval.episodes=1", "wandb.mode=offline"]
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        session.run("rsq", "fit", "rho095", *short, "--out", "runs/fit")
        session.run("rsq", "export", "runs/fit", "--out", "policy.onnx")
        session.run("python", "-c", "import onnxruntime; onnxruntime.InferenceSession('policy.onnx')")
        session.run("rsq", "sweep", "qr", *short, "--out", "runs/sweep", "--ray", "local")
        session.run("rsq", "compare", "runs", "--html", "report.html")
