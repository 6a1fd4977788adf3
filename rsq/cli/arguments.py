"""What the commands' parsers share."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any


def add_command(commands: Any, name: str, function: Callable[[Namespace], int | None]) -> ArgumentParser:
    """A command whose help is the docstring of its `function`."""
    parser = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
    parser.set_defaults(command=function)
    return parser


def add_recipe(parser: ArgumentParser) -> None:
    parser.add_argument("recipe", help="a YAML file, or a shipped name such as rho095")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="changes to it, such as loss.budget=30")


def add_run(parser: ArgumentParser) -> None:
    parser.add_argument("run", help="a run folder")
    add_trust(parser)


def add_trust(parser: ArgumentParser) -> None:
    parser.add_argument("--trust", action="store_true", help="import the Python modules that the run names")
