"""Keeps every test offline and on one core, and runs commands as a user would."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `rsq WORD...` in this process, in an empty working folder, with the examples importable."""
    from rsq.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")

    def run(*words):
        capsys.readouterr()
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture
def fresh_parts(monkeypatch):
    """Forgets the parts that a test registers."""
    import rsq

    for registry in (rsq.losses.losses, rsq.risk.estimators, rsq.networks.networks, rsq.features.features):
        registry.names()  # the bundled parts are kept
        monkeypatch.setattr(registry, "_parts", dict(registry._parts))
    yield
    sys.modules.pop("my_parts", None)
