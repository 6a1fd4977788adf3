"""The commands about recipes, which train nothing: check, list and schema."""

import json
from argparse import Namespace
from typing import Any

from rsq.cli.arguments import add_command, add_recipe


def add_commands(commands: Any) -> None:
    add_recipe(add_command(commands, "check", check))
    for name, function in (("list", list_parts), ("schema", schema)):
        parser = add_command(commands, name, function)
        parser.add_argument("modules", nargs="*", metavar="MODULE", help="your own modules, which register parts")


def check(options: Namespace) -> None:
    """Print a recipe with every option resolved."""
    from rsq.recipe import dump_recipe, load_recipe

    print(dump_recipe(load_recipe(options.recipe, options.overrides)), end="")


def list_parts(options: Namespace) -> None:
    """List the shipped recipes, and every part that a recipe can name, with its options."""
    from rsq.recipe.listing import listing

    _import_all(options.modules)
    print(listing(), end="")


def schema(options: Namespace) -> None:
    """Print the JSON Schema of recipe files, for editors."""
    from rsq.recipe import recipe_schema

    _import_all(options.modules)
    print(json.dumps(recipe_schema(), indent=1))


def _import_all(modules: list[str]) -> None:
    from rsq.registry import import_user_module

    for module in modules:
        import_user_module(module)
