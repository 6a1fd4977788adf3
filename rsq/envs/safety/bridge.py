"""Import Safety-Gymnasium 1.0.0 on current Python, MuJoCo and Gymnasium.

Every repair is made in memory and to Safety-Gymnasium's own objects, so no other library behaves differently after it.
"""

import importlib
import importlib.util
import sys
from types import SimpleNamespace
from typing import Any

import numpy as np

PACKAGE = "safety_gymnasium"


class _Colour(np.ndarray):
    """An array that `dataclasses` accepts as a default, which since Python 3.11 must be hashable."""

    __hash__ = object.__hash__  # type: ignore[assignment]


def _list_sensors_leniently(robot: Any) -> None:
    """The robots look a joint up by a one-element array while they list their sensors; MuJoCo now wants an int."""
    model = robot.engine.model
    robot.engine.model = SimpleNamespace(nsensor=model.nsensor, sensor=model.sensor, jnt=lambda i: model.jnt(i.item()))
    _list_sensors(robot)
    robot.engine.model = model


# Make the submodules importable without running `__init__`, which needs wrappers that Gymnasium removed.
if (_spec := importlib.util.find_spec(PACKAGE)) is None:
    raise ModuleNotFoundError(f"No module named {PACKAGE!r}", name=PACKAGE)
sys.modules.setdefault(PACKAGE, importlib.util.module_from_spec(_spec))

_colours = importlib.import_module(f"{PACKAGE}.assets.color").COLOR
_colours.update({name: rgba.view(_Colour) for name, rgba in _colours.items()})
_Robot = importlib.import_module(f"{PACKAGE}.bases.base_agent").BaseAgent
_list_sensors, _Robot._init_jnt_sensors = _Robot._init_jnt_sensors, _list_sensors_leniently

BaseTask: Any = importlib.import_module(f"{PACKAGE}.bases.base_task").BaseTask
Builder: Any = importlib.import_module(f"{PACKAGE}.builder").Builder
RandomGenerator: Any = importlib.import_module(f"{PACKAGE}.utils.random_generator").RandomGenerator
World: Any = importlib.import_module(f"{PACKAGE}.world").World
tasks: Any = importlib.import_module(f"{PACKAGE}.tasks")
task_class_name = importlib.import_module(f"{PACKAGE}.utils.task_utils").get_task_class_name
