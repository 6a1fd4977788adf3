"""Keeps every test offline and on one core, and runs commands as a user would."""

import gc
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
gc.disable()  # while the libraries are imported

# xdist hands out whole files in this order, so that neither worker is left alone with a long one at the end.
LONGEST_FIRST = "learning sweep formats runs training wandb kinds export lightning frontier inputs networks jit"


def pytest_configure(config):
    config.option.loadscopereorder = False  # which would put the files with the most tests first


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Each full collection of garbage would otherwise spend 0.4 s on the libraries' objects."""
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """The size of a file stands in for the time of the others."""
    ranks = {f"test_{name}": rank for rank, name in enumerate(LONGEST_FIRST.split())}
    items.sort(key=lambda item: (ranks.get(item.path.stem, len(ranks)), -item.path.stat().st_size))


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


@pytest.fixture
def no_sky(monkeypatch):
    """Spare the simulator the second per model that it spends on the sky's texture."""
    import xmltodict

    unparse = xmltodict.unparse
    sky = re.compile(r'<texture type="skybox".*?</texture>')
    monkeypatch.setattr(xmltodict, "unparse", lambda xml: sky.sub("", unparse(xml)))
