"""From a source and overrides to a recipe."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.envs import Gym
from rsq.envs.gym import id_of
from rsq.envs.gym.arguments import Objects, set_apart
from rsq.envs.secrecy import hidden_override, secrets_in
from rsq.errors import InputError
from rsq.recipe.build import OVERRIDES, Given, borrowed_budget, build
from rsq.recipe.entry import Entry, scalar
from rsq.recipe.files import find, lineage, read_recipe
from rsq.recipe.model import Recipe
from rsq.recipe.parse import MAX_DEPTH, parse
from rsq.recipe.presets import with_presets

CONDITIONS = "env.kwargs.", "env.reset_options."


def load_recipe(
    source: str | Path | Mapping[str, Any] | Recipe,
    overrides: Sequence[str] | Mapping[str, Any] = (),
    *,
    on_borrowed_budget: Callable[[str], object] | None = None,
) -> Recipe:
    """The recipe in a file, a shipped name or a mapping, with `overrides` on top.

    Overrides are "key=value" strings, or a mapping with dotted or nested keys. A budget that was written for another
    environment is refused, unless `on_borrowed_budget` is there to be told of it.
    """
    if isinstance(source, Recipe) and not overrides:
        return with_presets(source)
    if isinstance(source, Mapping | Recipe):
        layers = lineage(Entry.of(source, "recipe"))
    else:
        path = find(str(source))
        layers = lineage(read_recipe(path), (path,))
    if isinstance(overrides, Mapping):
        changes = [Entry.of(overrides, "overrides")]
    else:
        changes = [_override(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]
    given = [Given(layer, entry) for layer, entry in enumerate(layers)] + [Given(OVERRIDES, each) for each in changes]
    recipe = with_presets(_keeping_secrets(build(given), source))
    if refusal := borrowed_budget(given, recipe):
        if not on_borrowed_budget:
            raise InputError(refusal)
        on_borrowed_budget(refusal)
    return recipe


def recipe_for(source: Any, overrides: Any, env: Any) -> Recipe:
    """The recipe, whose environment holds whatever was passed from Python."""
    objects: Objects = dict(source.env.objects) if isinstance(source, Recipe) and isinstance(source.env, Gym) else {}
    source = set_apart(source, objects)
    overrides = set_apart(overrides, objects)
    if env is not None and isinstance(overrides, Mapping):
        overrides = {**overrides, "env.id": id_of(env)}
    elif env is not None:
        overrides = [*([overrides] if isinstance(overrides, str) else overrides), f"env.id={id_of(env)}"]
    recipe = load_recipe(source, overrides)
    if not isinstance(recipe.env, Gym):
        return recipe
    options = recipe.env.holding(objects | recipe.env.objects)
    return recipe.model_copy(update={"env": options if isinstance(env, str | None) else options.built_by(env)})


def conditions_of(overrides: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The `kwargs` and `reset_options` that `overrides` give, each of which is as env.kwargs.NAME=VALUE."""
    if stray := next((each for each in overrides if not each.lower().startswith(CONDITIONS)), None):
        raise InputError(f"{hidden_override(stray)!r} is not an option here. Write env.kwargs.NAME=VALUE, or a flag.")
    given = [Entry.of({"env.id": "<any>"}, "defaults"), *map(_override, overrides)]
    return build([Given(OVERRIDES, each) for each in given]).env.model_dump(include={"kwargs", "reset_options"})


def override_place(argument: str) -> str:
    """How a message names an override."""
    return f"override {hidden_override(argument)!r}"


def _keeping_secrets(recipe: Recipe, source: Any) -> Recipe:
    """A secret is held apart from the options, which are saved and logged."""
    if isinstance(env := recipe.env, Gym):
        held = source.env.objects if isinstance(source, Recipe) and isinstance(source.env, Gym) else {}
        recipe = recipe.model_copy(update={"env": env.holding(held).keeping_secrets()})
    texts = [path for path, value in secrets_in(recipe.model_dump()).items() if not isinstance(value, int | float)]
    if exposed := [path for path in texts if path[:2] != ("env", "kwargs")]:
        raise InputError(
            f"{'.'.join(exposed[0])} looks like a secret, and a run would save it. Only env.kwargs can hold one. "
            "Let the part read it from an environment variable, or rename the option if it is none."
        )
    return recipe


def _override(argument: str) -> Entry:
    key, equals, text = map(str.strip, argument.partition("="))
    where = override_place(argument)
    if not (key and equals) or key.count(".") > MAX_DEPTH:
        raise InputError(f"{where}: write it as key=value with no spaces, such as loss.beta=0.9.")
    entry = Entry(scalar(text), where, text)
    # Only brackets and quotes make it YAML, so that a colon or a # stays text.
    if text[:1] + text[-1:] in ("[]", "{}", "''", '""'):
        entry = parse(text, where, numbered=False)
        entry = entry if entry.text is not None else entry._replace(text=text)
    return Entry({key: entry}, where)
