"""Tasks that run in the environment that install.sh made. `nox` alone runs lint, types and tests."""

import sys

import nox

nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]


@nox.session
def lint(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "ruff", "check")
    session.run(sys.executable, "-m", "ruff", "format", "--check")


@nox.session
def types(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "mypy")


@nox.session
def tests(session: nox.Session) -> None:
    session.run(sys.executable, "-m", "pytest", *(session.posargs or ["-n", "2", "--dist", "loadfile"]))


@nox.session
def bench(session: nox.Session) -> None:
    """Speed and memory, as ratios. Run it on an idle machine."""
    session.run(sys.executable, "tests/benchmarks/run.py", *session.posargs)


@nox.session
def paper(session: nox.Session) -> None:
    """The tables and figures of docs/paper.md."""
    session.run(sys.executable, "docs/paper/redo.py", *session.posargs)
