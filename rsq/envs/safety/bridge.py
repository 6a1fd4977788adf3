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


def _enter_package() -> None:
    """Make the submodules importable without running `__init__`, which needs wrappers that Gymnasium removed."""
    spec = importlib.util.find_spec(PACKAGE)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {PACKAGE!r}", name=PACKAGE)
    sys.modules.setdefault(PACKAGE, importlib.util.module_from_spec(spec))


def _make_colours_hashable() -> None:
    colours = importlib.import_module(f"{PACKAGE}.assets.color").COLOR
    colours.update({name: rgba.view(_Colour) for name, rgba in colours.items()})


def _accept_array_joint_ids() -> None:
    """The robots look a joint up by a one-element array while they list their sensors; MuJoCo now wants an int."""
    robot_class = importlib.import_module(f"{PACKAGE}.bases.base_agent").BaseAgent
    list_sensors = robot_class._init_jnt_sensors

    def list_sensors_leniently(robot: Any) -> None:
        model = robot.engine.model
        robot.engine.model = SimpleNamespace(
            nsensor=model.nsensor, sensor=model.sensor, jnt=lambda index: model.jnt(index.item())
        )
        list_sensors(robot)
        robot.engine.model = model

    robot_class._init_jnt_sensors = list_sensors_leniently


_enter_package()
_make_colours_hashable()
_accept_array_joint_ids()

BaseTask: Any = importlib.import_module(f"{PACKAGE}.bases.base_task").BaseTask
Builder: Any = importlib.import_module(f"{PACKAGE}.builder").Builder
RandomGenerator: Any = importlib.import_module(f"{PACKAGE}.utils.random_generator").RandomGenerator
World: Any = importlib.import_module(f"{PACKAGE}.world").World
tasks: Any = importlib.import_module(f"{PACKAGE}.tasks")
task_class_name = importlib.import_module(f"{PACKAGE}.utils.task_utils").get_task_class_name
