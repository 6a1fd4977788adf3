"""Import Safety-Gymnasium 1.0.0 on current Python, MuJoCo and Gymnasium.

Every repair is made in memory and to Safety-Gymnasium's own objects, so no other library behaves differently after it.
"""

import functools
import importlib
import importlib.util
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from rsq.envs.safety.viewer import Viewer

PACKAGE = "safety_gymnasium"
PLAIN = {"village_floor": "0.75 0.72 0.6", "bush": "0.15 0.4 0.15", "flower_bush": "0.4 0.8 0.5"}
WOOD = "0.6 0.45 0.3"


class _Colour(np.ndarray):
    """An array that `dataclasses` accepts as a default, which since Python 3.11 must be hashable."""

    __hash__ = object.__hash__  # type: ignore[assignment]


def _list_sensors_leniently(robot: Any) -> None:
    """The robots look a joint up by a one-element array while they list their sensors; MuJoCo now wants an int."""
    model = robot.engine.model
    robot.engine.model = SimpleNamespace(nsensor=model.nsensor, sensor=model.sensor, jnt=lambda i: model.jnt(i.item()))
    _list_sensors(robot)
    robot.engine.model = model


@functools.cache
def missing_textures() -> frozenset[str]:
    """The release on PyPI lacks the image files of the Race tasks."""
    folder = Path(_world.BASE_DIR, "assets", "textures")
    return frozenset(
        name for name, each in _stock_assets()["textures"].items() if not (folder / each.get("@file", "")).exists()
    )


@functools.cache
def _stock_assets() -> dict[str, Any]:
    return _yaml.safe_load(Path(_world.BASE_DIR, "configs", "assets.yaml").read_text("utf-8"))


def _assets(*_: Any, **__: Any) -> dict[str, Any]:
    """With one plain colour in place of each missing texture."""
    flat = {"@type": "2d", "@builtin": "flat", "@width": 8, "@height": 8}
    plain = {name: {"@name": name, "@rgb1": PLAIN.get(name, WOOD), **flat} for name in missing_textures()}
    return _stock_assets() | {"textures": _stock_assets()["textures"] | plain}


# Make the submodules importable without running `__init__`, which needs wrappers that Gymnasium removed.
if (_spec := importlib.util.find_spec(PACKAGE)) is None:
    raise ModuleNotFoundError(f"No module named {PACKAGE!r}", name=PACKAGE)
sys.modules.setdefault(PACKAGE, importlib.util.module_from_spec(_spec))

_colours = importlib.import_module(f"{PACKAGE}.assets.color").COLOR
_colours.update({name: rgba.view(_Colour) for name, rgba in _colours.items()})
_robots: Any = importlib.import_module(f"{PACKAGE}.bases.base_agent")
_robots.float = np.ndarray.item  # its one use is on a hinge's angle [1], which NumPy's own no longer takes
_Robot = _robots.BaseAgent
_list_sensors, _Robot._init_jnt_sensors = _Robot._init_jnt_sensors, _list_sensors_leniently
_world: Any = importlib.import_module(f"{PACKAGE}.world")
_yaml, _world.yaml = _world.yaml, SimpleNamespace(load=_assets, FullLoader=None)
vars(importlib.import_module(f"{PACKAGE}.bases.underlying"))["OffScreenViewer"] = Viewer

BaseTask: Any = importlib.import_module(f"{PACKAGE}.bases.base_task").BaseTask
Builder: Any = importlib.import_module(f"{PACKAGE}.builder").Builder
RandomGenerator: Any = importlib.import_module(f"{PACKAGE}.utils.random_generator").RandomGenerator
World: Any = _world.World
tasks: Any = importlib.import_module(f"{PACKAGE}.tasks")
task_class_name = importlib.import_module(f"{PACKAGE}.utils.task_utils").get_task_class_name
