"""Merge layers of entries into validated options, one section at a time."""

import functools
import sys
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple, TypeVar, get_origin

from pydantic.fields import FieldInfo

from rsq.envs import Gym
from rsq.envs.safety import UNITS
from rsq.errors import InputError
from rsq.features import features
from rsq.recipe.convert import convert, members
from rsq.recipe.entry import Entry, scalar
from rsq.recipe.files import SHIPPED
from rsq.recipe.model import PARTS, Recipe
from rsq.recipe.write import flatten
from rsq.registry import OptionError, Options, Registry, suggest, validate
from rsq.verdict import spell

T = TypeVar("T", bound=Options)
DEFAULTS, OVERRIDES = -1, sys.maxsize  # the layers below and above those of the files


class UnknownOption(InputError):
    """The part that a recipe names lacks an option, which was given at the place `where`."""

    def __init__(self, message: str, where: str = "") -> None:
        super().__init__(message)
        self.where = where


class Given(NamedTuple):
    """An entry and its layer. Lists of these run from the lowest layer to the highest."""

    layer: int
    entry: Entry


def build(layers: list[Given]) -> Recipe:
    """The recipe that these mappings give, before any preset."""
    return _build(Recipe, _by_key(layers, ""), "")


def borrowed_budget(layers: list[Given], recipe: Recipe) -> str | None:
    """The refusal of `recipe`, if its budget comes from a layer that was written for another environment."""
    sections = _by_key(layers, "")
    budgets = _by_key(sections["loss"], "loss.")["budget"]
    ids = _by_key(sections["env"], "env.")["id"]
    if getattr(recipe.loss, "budget", None) is None or not budgets:
        return None
    layer, budget = budgets[-1]
    file = Path(budget.where.rpartition(", line")[0] or "/")
    is_shipped = file.resolve().is_relative_to(SHIPPED.resolve())  # those inherit their environment
    named = [each.entry.text for each in ids if each.layer == layer or (is_shipped and each.layer < layer)]
    if not named or layer == ids[-1].layer:
        return None
    meant = PARTS["env"].make(str(named[-1]))
    is_nameless = isinstance(meant, Gym) and meant.cost_units() != UNITS and "<" in (meant.id[0], recipe.env.id[0])
    if is_nameless or meant.cost_units() == recipe.env.cost_units():
        return None
    return (
        f"loss.budget: the budget of {spell(budget.plain(), str)} is in the units of {meant.id}, and means nothing "
        f"in {recipe.env.id}. Give loss.budget in the units of your own cost: the most risk that an episode's summed "
        "cost may carry."
    )


def _build(cls: type[T], options: dict[str, list[Given]], prefix: str, **values: Any) -> T:
    fields = {name.lower(): name for name in cls.model_fields}
    for key, given in options.items():
        if key not in fields:
            error = given[-1].entry.error(prefix + key, _unknown(cls, key, prefix, values))
            raise UnknownOption(str(error), given[-1].entry.where) if prefix.rstrip(".") in PARTS else error
        values[fields[key]] = _value(cls.model_fields[fields[key]], given, prefix + fields[key])
    try:
        return validate(cls, values)
    except OptionError as error:
        key = "".join(error.key)
        if key.lower() in options:
            entry = options[key.lower()][-1].entry
            raise entry.error(prefix + key, error.cause + _percentage(entry, cls.model_fields[key])) from None
        # No one value is to blame: point at the latest.
        everything = [each for given in options.values() for each in given]
        entry = max(everything, key=lambda each: each.layer).entry if everything else Entry(None, "")
        raise entry.error((prefix + key).rstrip("."), error.cause) from None


def _by_key(sections: list[Given], prefix: str) -> dict[str, list[Given]]:
    """What each layer gives for each key of one section, by lower-case key."""
    options = defaultdict(list)
    for layer, section in sections:
        if not isinstance(section.value, dict | None):
            name = prefix.rstrip(".")
            example = f"{prefix}{PARTS[name].key if name in PARTS else 'KEY'}=VALUE"
            raise section.error(
                name, f"is a section. Give it indented `key: value` lines, with plain spaces, or override {example}."
            )
        for dotted, entry in (section.value or {}).items():
            key, *rest = str(dotted).split(".")
            options[key.lower()].append(Given(layer, entry.under(rest)))
    return options


def _value(field: FieldInfo, given: list[Given], key: str) -> Any:
    allowed = members(field.annotation)
    last = given[-1].entry
    section = next((each for each in allowed if isinstance(each, type) and issubclass(each, Options)), None)
    if section and not (last.value is None and NoneType in allowed):
        default = field.get_default(call_default_factory=True)
        if registry := PARTS.get(key):
            usual = Entry.of({registry.key: dict(default)[registry.key]}, "defaults")
            return _part(registry, [Given(DEFAULTS, usual), *given], f"{key}.")
        return _build(section, _by_key(given, f"{key}."), f"{key}.")
    if key == "env.features":
        return _resolve(features, given, key)[0]
    if isinstance(last.value, dict) and any((get_origin(each) or each) is dict for each in allowed):
        return functools.reduce(merged, (entry.plain() for _, entry in given))
    return convert(_latest(given, key), field.annotation, key)


def _part(registry: Registry[T], sections: list[Given], prefix: str) -> T:
    """The part that the latest name picks, without the options left over from earlier choices."""
    options = _by_key(sections, prefix)
    key = prefix + registry.key
    names = options.pop(registry.key)
    name, cls = _resolve(registry, names, key)
    # Naming the same part again is no change, and must not hide a mistake in the layer below.
    chosen_at = names[-1].layer
    for layer, earlier in reversed(names):
        if (earlier.text or "").lower() != name.lower():
            break
        chosen_at = layer
    fields = {each.lower() for each in cls.model_fields}
    meant = {each for each, (*_, last) in options.items() if last.layer >= chosen_at}
    kept = {each: given for each, given in options.items() if each in fields | meant}
    part = _build(cls, kept, prefix, **{registry.key: name})
    if names[-1].layer == DEFAULTS:  # so that a preset may name another
        part.model_fields_set.discard(registry.key)
    return part


def _resolve(registry: Registry[T], names: list[Given], key: str) -> tuple[str, type[T]]:
    entry = _latest(names, key)
    if not entry.text or entry.value is None:
        raise entry.error(key, f"should be a name. {suggest('', registry.names())}")
    try:
        return registry.resolve(entry.text)
    except InputError as error:
        raise entry.error(key, str(error)) from None


def _latest(given: list[Given], key: str) -> Entry:
    """The value that wins. One file may not give two, even under different spellings."""
    for before, after in pairwise(given):
        if before.layer == after.layer != OVERRIDES:
            raise after.entry.error(key, f"is repeated from {before.entry.where}. Keep one.")
    return given[-1].entry


def merged(old: Any, new: Any) -> Any:
    """Free mappings merge key by key; an empty one clears."""
    if isinstance(old, dict) and isinstance(new, dict) and new:
        return old | {key: merged(old.get(key), value) for key, value in new.items()}
    return new


def _unknown(cls: type[Options], key: str, prefix: str, values: dict[str, Any]) -> str:
    """Why `key` is no field of `cls`, and what may have been meant."""
    if key.isdigit():
        return "is not a key. If it follows a decimal comma, write a point instead."
    if key == "extends":
        return "belongs at the top level of a recipe file."
    part = PARTS.get(prefix.rstrip("."))
    owner = f" for the {part.kind} {values[part.key]!r}" if part else ""
    known = [*Recipe.model_fields, *flatten(Recipe().model_dump())]
    if elsewhere := [each for each in known if each.rpartition(".")[2] == key and each != prefix + key]:
        return f"unknown key{owner}. Did you mean {' or '.join(map(repr, elsewhere))}?"
    return f"unknown key{owner}. {suggest(key, cls.model_fields if prefix else [*cls.model_fields, 'extends'])}"


def _percentage(entry: Entry, field: FieldInfo) -> str:
    """A hint for a percentage given where a fraction belongs."""
    is_fraction = any(getattr(rule, bound, None) == 1 for rule in field.metadata for bound in ("lt", "le"))
    number = scalar((entry.text or "").rstrip("% "))
    if is_fraction and isinstance(number, int | float) and 1 < number < 100:
        return f" Did you mean {number / 100:.10g}?"
    return ""
