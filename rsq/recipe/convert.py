"""Read an entry as the type that its field wants. Pydantic validates the result."""

import re
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from rsq.recipe.entry import Entry, scalar
from rsq.registry import suggest

DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*(,\d+)+([eE][-+]?\d+)?")
GROUPED_BY_POINTS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")


def members(annotation: Any) -> list[Any]:
    """The types that `annotation` allows, with unions opened and constraints removed."""
    if get_origin(annotation) is Annotated:
        return members(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [member for each in get_args(annotation) for member in members(each)]
    return [annotation]


def convert(entry: Entry, annotation: Any, key: str) -> Any:
    """The Python value of `entry` for the field `key`."""
    allowed = members(annotation)
    kinds = {get_origin(each) or each: get_args(each) for each in allowed}
    sequence = next((kinds[kind] for kind in (list, tuple, set, frozenset) if kind in kinds), None)
    is_number = int in kinds or float in kinds
    if entry.value is None and (NoneType in kinds or sequence is None):
        return None
    if sequence is not None and (isinstance(entry.value, list) or not (is_number and "," not in (entry.text or ""))):
        item_type = sequence[0] if len(set(sequence) - {...}) == 1 else Any
        return [convert(item, item_type, key) for item in _items(entry)]
    if entry.text is None:
        return entry.plain()
    choices = {str(each): each for member in allowed if get_origin(member) is Literal for each in get_args(member)}
    for spelling, choice in choices.items():
        if spelling.lower() == entry.text.lower():
            return choice
    if str in kinds:
        return entry.value if is_number else entry.text
    if NoneType in kinds and entry.text.lower() == "none":
        return None
    if is_number:
        return _number(entry, entry.text, key, whole=float not in kinds)
    if choices and set(kinds) <= {Literal, NoneType}:
        raise entry.error(key, f"cannot be {entry.text!r}. {suggest(entry.text, choices)}")
    return entry.plain()


def _items(entry: Entry) -> list[Entry]:
    """A list's items. Without brackets, commas separate them."""
    if isinstance(entry.value, list):
        return entry.value
    if entry.text is None or isinstance(entry.value, dict):
        return [entry]
    return [Entry(scalar(word), entry.where, word) for word in map(str.strip, entry.text.split(",")) if word]


def _number(entry: Entry, text: str, key: str, whole: bool) -> Any:
    if DECIMAL_COMMA.fullmatch(text):
        proper = text.replace(",", "_" if whole else ".")
        meant = f" Did you mean {proper}?" if re.fullmatch(r"\d+(_\d{3})+|-?\d*\.[-\de]+", proper) else ""
        raise entry.error(key, f"{text} has a comma. Give one number, with a decimal point and no separators.{meant}")
    if whole and isinstance(entry.value, str | float) and GROUPED_BY_POINTS.fullmatch(text):
        raise entry.error(key, f"{text} is ambiguous: a point marks decimals. Did you mean {text.replace('.', '_')}?")
    return scalar(text) if isinstance(entry.value, str) else entry.plain()
