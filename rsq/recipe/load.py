"""From a source and overrides to a recipe."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.errors import InputError
from rsq.recipe.build import OVERRIDES, Given, build
from rsq.recipe.entry import Entry, scalar
from rsq.recipe.files import find, lineage
from rsq.recipe.model import Recipe
from rsq.recipe.parse import MAX_DEPTH, parse, read_entries


def load_recipe(
    source: str | Path | Mapping[str, Any] | Recipe, overrides: Sequence[str] | Mapping[str, Any] = ()
) -> Recipe:
    """The recipe in a file, a shipped name or a mapping, with `overrides` on top.

    Overrides are "key=value" strings, or a mapping with dotted or nested keys.
    """
    if isinstance(source, Recipe) and not overrides:
        return source
    if isinstance(source, Mapping | Recipe):
        layers = lineage(Entry.of(source, "recipe"))
    else:
        path = find(str(source))
        layers = lineage(read_entries(path), (path,))
    if isinstance(overrides, Mapping):
        changes = [Entry.of(overrides, "overrides")]
    else:
        changes = [_override(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]
    given = [Given(layer, entry) for layer, entry in enumerate(layers)]
    return build(given + [Given(OVERRIDES, entry) for entry in changes])


def _override(argument: str) -> Entry:
    key, equals, text = map(str.strip, argument.partition("="))
    where = f"override {argument!r}"
    if not (key and equals) or key.count(".") > MAX_DEPTH:
        raise InputError(f"{where}: write it as key=value with no spaces, such as loss.beta=0.9.")
    entry = Entry(scalar(text), where, text)
    # Only brackets and quotes make it YAML, so that a colon or a # stays text.
    if text[:1] + text[-1:] in ("[]", "{}", "''", '""'):
        entry = parse(text, where, numbered=False)
        entry = entry if entry.text is not None else entry._replace(text=text)
    return Entry({key: entry}, where)
