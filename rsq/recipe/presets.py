"""Defaults that depend on the problem. Each preset is a short file in recipes/presets.

A preset fills only the keys that a recipe leaves unset. An environment that rsq ships names its presets, and any other
gets them by its spaces.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any, TypeVar

from rsq.features.base import are_computed, features
from rsq.hints import Spaces
from rsq.networks import networks
from rsq.recipe.build import merged
from rsq.recipe.files import PRESETS
from rsq.recipe.model import Recipe
from rsq.recipe.parse import read_yaml
from rsq.recipe.write import flatten
from rsq.registry import Options, validate

Section = TypeVar("Section", bound=Options)


def resolved(recipe: Recipe) -> Recipe:
    """The recipe with its presets. If those depend on the environment's spaces, one copy is built to read them."""
    if recipe.env.presets(None) is not None:
        return recipe
    with contextlib.closing(recipe.env.model_copy(update={"count": 1}).make(1)) as batch:
        return with_presets(recipe, batch.spaces)


def with_presets(recipe: Recipe, spaces: Spaces | None = None) -> Recipe:
    """Without `spaces`, a recipe whose presets depend on them gets only its length."""
    frames = recipe.train.frames or recipe.env.default_frames
    values: dict[str, Any] = {"train.frames": frames}
    names = list(recipe.env.presets(spaces) or ())
    if names and recipe.env.cost_feedback:
        names.append("cost-feedback")
    if names and recipe.train.baseline:
        names.append("baseline")
    for name in names:
        if name != "images" or not are_computed(features.make(recipe.env.features)):  # which leave no image
            values = merged(values, read_preset(name))
    if isinstance(pace := values.get("train.frames_per_update"), dict):  # so that a short run gets enough updates
        values["train.frames_per_update"] = _limited(frames // pace["updates"], pace)
    if isinstance(room := values.get("train.buffer"), dict):  # so that large observations fit in memory
        values["train.buffer"] = _limited(room["values"] // (spaces.observation_size if spaces else 1), room)
    return filled(recipe, {key: value for key, value in values.items() if not _has_its_own_default(recipe, key)})


def filled(recipe: Recipe, values: Mapping[str, Any]) -> Recipe:
    """The recipe with `values`, by dotted key, in place of those that it was not given. They do not count as given."""
    given = given_keys(recipe)
    sections: dict[str, Options] = {}
    for name, section in recipe:
        if not isinstance(section, Options):
            continue
        prefix = f"{name}."
        own = {key.removeprefix(prefix): each for key, each in values.items() if key.startswith(prefix)}
        own = {key: each for key, each in own.items() if prefix + key not in given}
        if name == "network" and own.get("name") in networks.names():  # a user's own part is never imported for this
            other = networks.make(own["name"], **section.model_dump(exclude_unset=True))
            section = _counting_as_given(other, section.model_fields_set)
        sections[name] = _with_values(section, own)
    return recipe.model_copy(update=sections)


def given_keys(recipe: Recipe) -> set[str]:
    """The dotted keys that a file or an override has set."""
    return set(flatten(recipe.model_dump(exclude_unset=True)))


def settled(recipe: Recipe) -> dict[str, Any]:
    """Its values by dotted key, without those that presets have yet to decide."""
    values = flatten(recipe.model_dump(mode="json"))
    if recipe.env.presets(None) is not None:
        return values
    undecided = {key for name in preset_names() for key in read_preset(name)} - given_keys(recipe)
    return {key: value for key, value in values.items() if key not in undecided}


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


@functools.cache
def read_preset(name: str) -> Mapping[str, Any]:
    """Its values by dotted key."""
    sections = read_yaml(PRESETS / f"{name}.yaml")
    return {f"{section}.{key}": value for section, values in sections.items() for key, value in values.items()}


def _limited(value: int, limits: Mapping[str, int]) -> int:
    return max(limits["least"], min(limits["most"], value))


def _has_its_own_default(recipe: Recipe, dotted: str) -> bool:
    """Whether a loss or a network of the user's own has given the option another default, which then holds."""
    section, key = dotted.split(".")
    own = type(dict(recipe)[section]).model_fields.get(key)
    usual = type(Recipe.model_fields[section].default).model_fields.get(key)
    return section != "env" and own is not None and usual is not None and own.default != usual.default


def _with_values(section: Section, values: Mapping[str, Any]) -> Section:
    """Options that the part lacks are left out, and so is its name."""
    values = {key: value for key, value in values.items() if key in type(section).model_fields.keys() - {"name", "id"}}
    checked = dict(validate(type(section), dict(section) | values)) if values else {}
    return _counting_as_given(
        section.model_copy(update={key: checked[key] for key in values}), section.model_fields_set
    )


def _counting_as_given(section: Section, keys: set[str]) -> Section:
    section.model_fields_set.intersection_update(keys)
    return section
