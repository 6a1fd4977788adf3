"""A value that remembers how and where it was written, so that errors can point at it."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel

from rsq.errors import InputError

DIGITS = r"[0-9](?:_?[0-9]){0,400}"  # bounded, because int() refuses very long text
INTEGER = re.compile(rf"[-+]?{DIGITS}")
FLOAT = re.compile(rf"[-+]?(?:{DIGITS}\.?|(?:{DIGITS})?\.{DIGITS})(?:[eE][-+]?[0-9]+)?")
WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
WORDS_FOR_FLOATS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}


def scalar(text: str) -> Any:
    """What unquoted `text` means: YAML 1.2's null, booleans and decimal numbers, with Python's underscores."""
    if INTEGER.fullmatch(text):
        return int(text)
    if FLOAT.fullmatch(text) or text.lower() in WORDS_FOR_FLOATS:
        return float(WORDS_FOR_FLOATS.get(text.lower(), text))
    return WORDS.get(text.lower(), text)


class Entry(NamedTuple):
    value: Any
    """A scalar, a list of entries or a dict of entries."""
    where: str
    """Such as "rho095.yaml, line 3"."""
    text: str | None = None
    """The value as typed, for a field that wants text."""

    @classmethod
    def of(cls, data: Any, where: str) -> Entry:
        """Python `data` as entries."""
        if isinstance(data, BaseModel):
            data = data.model_dump(exclude_unset=True)  # so that its presets follow any override
        elif isinstance(data, os.PathLike):
            data = os.fspath(data)
        elif hasattr(data, "tolist"):  # NumPy and torch
            data = data.tolist()
        if isinstance(data, Mapping):
            return cls({key: cls.of(value, where) for key, value in data.items()}, where)
        if isinstance(data, list | tuple | range):
            return cls([cls.of(item, where) for item in data], where)
        return cls(data, where, str(data) if isinstance(data, str | int | float) else None)

    def plain(self) -> Any:
        """The value as Python data."""
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        return [entry.plain() for entry in self.value] if isinstance(self.value, list) else self.value

    def under(self, keys: list[str]) -> Entry:
        """This entry, nested in one mapping for each of `keys`."""
        return Entry({keys[0]: self.under(keys[1:])}, self.where) if keys else self

    def error(self, key: str, cause: str) -> InputError:
        return InputError(": ".join(filter(None, (self.where, key, cause))))
