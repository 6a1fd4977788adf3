"""From a recipe to YAML text, or to dotted keys."""

import io
import re
from collections.abc import Mapping
from typing import Any

from pydantic_core import PydanticSerializationError, to_jsonable_python
from ruamel.yaml import YAML, RoundTripRepresenter

from rsq.errors import InputError
from rsq.recipe.entry import scalar
from rsq.recipe.model import Recipe

WORD = re.compile(r"[^\W\d][\w./-]*(:[\w./-]+)?")
OLD_WORDS = ("y", "n", "yes", "no", "on", "off")  # quoted for the sake of YAML 1.1 readers, such as PyYAML


class _Style(RoundTripRepresenter):
    def represent_data(self, data: Any) -> Any:
        """Text is quoted by the same rule that reads it, and a list takes one line."""
        node = super().represent_data(data)
        if isinstance(data, str):
            plain = WORD.fullmatch(data) and scalar(data) == data and data.lower() not in OLD_WORDS
            node.style = None if plain else '"'
        elif isinstance(data, list):
            node.flow_style = True
        elif data is None or isinstance(data, float):
            node.value = re.sub(r"^(-?\d)e", r"\1.0e", node.value or "null")  # YAML 1.1 reads 1e-05 as text
        return node


def dump_recipe(recipe: Recipe, only_given: bool = False) -> str:
    """Every option of `recipe`, as YAML that loads back to an equal recipe."""
    yaml, text = YAML(), io.StringIO()
    yaml.Representer = _Style
    yaml.width = 10**9
    yaml.brace_single_entry_mapping_in_flow_sequence = True
    try:
        yaml.dump(to_jsonable_python(recipe.model_dump(exclude_unset=only_given)), text)
    except PydanticSerializationError as error:
        raise InputError(f"A recipe holds only plain data, so it cannot be saved: {error}.") from None
    return text.getvalue()


def flatten(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Nested mappings as one, with dotted keys. An empty mapping stays as a value."""
    flat = {}
    for key, value in mapping.items():
        if isinstance(value, Mapping) and value:
            flat.update({f"{key}.{inner}": each for inner, each in flatten(value).items()})
        else:
            flat[key] = value
    return flat
