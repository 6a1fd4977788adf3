"""What an environment may count besides reward and cost, and the figures that are made of episodes."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from rsq.registry import BUNDLED


class Figure(NamedTuple):
    """`of` takes the episodes' arrays by name, and reduces their last axis. It is None for other sources."""

    title: str
    meaning: str
    of: Callable[[dict[str, Any]], Any] | None = None
    percent: bool = False


class Count(NamedTuple):
    """The steps whose info has `key` set. Files hold it for every task, and reports show it once it is above zero.

    The first of its `figures` measures success, and `relative` is that one as a share of the best in a comparison.
    """

    key: str
    figures: dict[str, Figure]
    relative: dict[str, Figure]


registered: dict[str, Count] = {}


def counts() -> dict[str, Count]:
    importlib.import_module(BUNDLED)
    return registered
