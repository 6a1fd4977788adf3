"""The commands over many runs: sweep and compare."""

from typing import Any


def add_commands(commands: Any) -> None:
    pass
