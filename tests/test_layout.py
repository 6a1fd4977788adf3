"""What each package may know of the others, and the script that installs them."""

import graphlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REGISTRIES = {"envs", "features", "networks", "losses", "risk"}
ABOVE = {"cli", "study", "training"}
STRANGERS = {
    "training": {"cli", "study"},
    "evaluation": ABOVE,
    "policy": ABOVE | {"evaluation"},
    "goal": ABOVE,
    **{name: ABOVE | {"evaluation", "policy", "recipe"} | (REGISTRIES - {name}) for name in REGISTRIES},
}


def source(package):
    return "".join(path.read_text("utf-8") for path in (ROOT / "rsq" / package).rglob("*.py") if path.stem != "upgrade")


@pytest.mark.parametrize("package", sorted(STRANGERS))
def test_a_package_imports_none_of_its_strangers(package):
    imported = set(re.findall(r"(?:from|import) rsq\.(\w+)", source(package)))
    assert imported & STRANGERS[package] <= ({"risk"} if package == "losses" else set())


@pytest.mark.parametrize("package", ["training", "evaluation", "policy", "recipe", "study", "envs"])
def test_the_core_knows_nothing_of_goal_tasks(package):
    words = r"rsq\.goal|\bstalled|detour|shaping" + ("" if package == "envs" else r"|goals?\b[\"']")
    assert not re.findall(words, source(package))


def test_no_modules_import_each_other_in_a_circle():
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "rsq").rglob("*.py")}
    imports = {}
    for name, path in files.items():
        text = re.sub(r"(?s)if TYPE_CHECKING:.*?\n(?=\S)", "", path.read_text("utf-8"))
        imports[name.removesuffix(".__init__")] = {
            f"{package}.{first}" if f"{package}.{first}" in files else package
            for package, first in re.findall(r"from (rsq\.[\w.]+) import (\w*)", text)
        }
    graphlib.TopologicalSorter({name: others - {name} for name, others in imports.items()}).prepare()
    assert "rsq.training.job" in imports["rsq.training"]  # so imports within functions count too


def install(folder, python):
    shutil.copy(ROOT / "install.sh", folder)
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    variables |= {"PYTHON": str(python), "PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull}  # so it stops at torch
    return subprocess.run([folder / "install.sh"], env=variables, capture_output=True, text=True).stderr


@pytest.mark.parametrize(
    ("pretence", "message"),
    [
        ("sys.version_info = (3, 10, 4)", "needs Python 3.11 to 3.14"),
        ("sys.version_info = (3, 15, 0)", "needs Python 3.11 to 3.14"),
        ("platform.system, platform.machine = lambda: 'Darwin', lambda: 'x86_64'", "is for Darwin x86_64"),
    ],
)
def test_install_names_a_python_that_is_unsupported_or_missing(tmp_path, pretence, message):
    (tmp_path / "sitecustomize.py").write_text(f"import platform, sys; {pretence}")
    (old := tmp_path / "python3").write_text(f'#!/bin/sh\nPYTHONPATH={tmp_path} exec {sys.executable} "$@"')
    old.chmod(0o755)
    assert message in install(tmp_path, old)
    assert "there is no python0" in install(tmp_path, "python0") and not (tmp_path / ".venv").exists()


def test_install_reuses_only_a_venv_of_the_same_python(tmp_path):
    (other := tmp_path / ".venv/bin/python").parent.mkdir(parents=True)
    other.write_text("#!/bin/sh\necho 3.12.1")
    other.chmod(0o755)
    assert "another Python" in install(tmp_path, sys.executable) and (tmp_path / ".venv-old/bin/python").exists()
    assert "another Python" not in (again := install(tmp_path, sys.executable)) and "Installing into .venv" in again
