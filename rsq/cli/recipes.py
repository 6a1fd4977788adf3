"""The commands about recipes, which train nothing: check, list and schema."""

import contextlib
import json
import sys
from argparse import Namespace
from typing import Any

from rsq.cli.arguments import add_command, add_recipe
from rsq.errors import InputError, say


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "check", check)
    add_recipe(parser)
    parser.add_argument("--play", action="store_true", help="play a few episodes at random, and print what they show")
    for name, function in (("list", list_parts), ("schema", schema)):
        parser = add_command(commands, name, function)
        parser.add_argument("modules", nargs="*", metavar="MODULE", help="your own modules, which register parts")


def check(options: Namespace) -> None:
    """Print a recipe with every option resolved, or try out its environment."""
    from rsq.recipe import load_recipe

    recipe = load_recipe(options.recipe, options.overrides, on_borrowed_budget=_warn)
    if not options.play:
        print(_as_it_would_run(recipe), end="")
        return
    from rsq.envs.dry_run import dry_run
    from rsq.losses.penalised import constraints_of

    with contextlib.redirect_stdout(sys.stderr):  # an environment may print
        report = dry_run(recipe.env.costing(constraints_of(recipe.loss)))
    for title, line in report.items():
        print(f"{title:{max(map(len, report))}}  {line}")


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


def _as_it_would_run(recipe: Any) -> str:
    from rsq.recipe import dump_recipe
    from rsq.recipe.presets import resolved

    try:
        with contextlib.redirect_stdout(sys.stderr):  # an environment may print
            return dump_recipe(resolved(recipe))
    except InputError as error:
        say(f"Warning: only the keys that were given are shown, since the rest depend on the environment. {error}")
        return dump_recipe(recipe, only_given=True)


def _warn(refusal: str) -> None:
    say(f"Warning: `rsq fit` would refuse this. {refusal}")


def _import_all(modules: list[str]) -> None:
    from rsq.registry import import_user_module

    for module in modules:
        import_user_module(module)
