"""A JSON Schema of recipe files, for editors."""

from typing import Any

from pydantic.json_schema import models_json_schema

from rsq.envs import families
from rsq.recipe.files import shipped_recipes
from rsq.recipe.model import PARTS, Recipe
from rsq.registry import Registry


def recipe_schema() -> dict[str, Any]:
    """The schema, with the options of every registered part. No key is required, since a file may extend another."""
    named = {section: registry.items() for section, registry in PARTS.items()}
    classes = {section: [cls for _, cls in parts] for section, parts in named.items()}
    classes["env"] += families
    every_class: dict[Any, None] = dict.fromkeys([Recipe, *(cls for family in classes.values() for cls in family)])
    references, schema = models_json_schema([(cls, "validation") for cls in every_class])
    definitions = schema["$defs"]
    for definition in definitions.values():
        definition.pop("required", None)
    of = {cls: definitions[reference["$ref"].rpartition("/")[2]] for (cls, _), reference in references.items()}
    properties = of[Recipe]["properties"]
    for section, registry in PARTS.items():
        variants = [of[cls] for cls in classes[section]]
        properties[section] = {
            "description": Recipe.model_fields[section].description or f"The {registry.kind} and its options.",
            **_part(registry, {name: of[cls] for name, cls in named[section]}, variants),
        }
    extends = {"type": "string", "description": "A path or shipped name to start from.", "examples": shipped_recipes()}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **of[Recipe],
        "properties": {"extends": extends, **properties},
        "$defs": definitions,
    }


def _part(registry: Registry[Any], named: dict[str, Any], variants: list[Any]) -> dict[str, Any]:
    """A section that takes the options of the part it names, or of any part if its name is inherited."""
    options: dict[str, list[Any]] = {}
    for variant in variants:
        for key, option in variant["properties"].items():
            if option not in options.setdefault(key, []):
                options[key].append(option)
    any_part = {key: {"anyOf": forms} for key, forms in options.items()}
    rules: list[dict[str, Any]] = [
        {"if": {"properties": {registry.key: {"const": name}}, "required": [registry.key]}, "then": variant}
        for name, variant in named.items()
    ]
    rules.append({"if": {"required": [registry.key]}, "else": {"properties": any_part, "additionalProperties": False}})
    name = {"type": "string", "examples": list(named)}  # not an enum: module:name is a name too
    return {"type": "object", "properties": {registry.key: name}, "allOf": rules}
