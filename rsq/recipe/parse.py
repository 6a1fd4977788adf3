"""From YAML text to entries. Only plain data is ever built, and only so much of it."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes
from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.nodes import Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError

from rsq.errors import InputError
from rsq.recipe.entry import Entry, scalar

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 10_000  # with every alias expanded
CORE = "tag:yaml.org,2002:"
TAGS = {CORE + each for each in ("str", "int", "float", "bool", "null", "timestamp", "value", "seq", "map")}


def read_yaml(path: str | Path) -> dict[str, Any]:
    """A YAML file as plain data. Follows no `extends`, validates no option and imports nothing that it names."""
    return read_entries(Path(path)).plain()


def read_entries(path: Path) -> Entry:
    """The mapping that the file at `path` holds."""
    root = parse(read_text(path), str(path))
    if root.value is None:
        raise InputError(f"{path}: is empty. The shortest recipe is `extends: rho095`.")
    if not isinstance(root.value, dict):
        raise root.error("", "expected `key: value` lines, with a space after each colon.")
    return root


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_BYTES // 1024} KiB. Is it a recipe?")
    is_utf8 = data.decode(errors="replace").encode() == data and b"\0" not in data  # which the library might mistake
    if (text := from_bytes(data, cp_isolation=ENCODINGS[:1] if is_utf8 else ENCODINGS, threshold=1).best()) is None:
        raise InputError(f"{path}: is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")
    return str(text)


@functools.lru_cache(16)  # a command reads a run's recipe many times, in 20 ms each
def parse(text: str, source: str, *, numbered: bool = True) -> Entry:
    """The one document in `text`. Messages name `source`, and the line if `numbered`."""
    reader = _Reader(source, numbered)
    text = re.sub(r"(?m)\t[ \t]*(?=#|\r|$)", " ", text)  # YAML allows a tab there, and ruamel.yaml does not
    try:
        documents = [reader.entry(node, 0) for node in YAML(typ="safe", pure=True).compose_all(text)]
    except RecursionError:
        raise InputError(f"{source}: is nested deeper than the limit of {MAX_DEPTH} levels.") from None
    except MarkedYAMLError as error:
        line = error.problem_mark.line
        opening = error.context_mark.line if error.context_mark else line
        within = f", in what starts on line {opening + 1}" if numbered and opening < line else ""
        raise InputError(
            f"{reader.where(line)}: is not valid YAML: {error.problem}{within}. Check the colons, brackets and quotes, "
            "and indent with plain spaces: no tabs or no-break spaces."
        ) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise InputError(f"{reader.where(line)}: holds a control character. Remove it.") from None
    except AssertionError:  # how ruamel.yaml refuses a version that it does not know
        raise InputError(f"{source}: only YAML 1.2 is read. Remove the %YAML line.") from None
    first, *others = [each for each in documents if each.value is not None] or [Entry(None, source)]
    if others:
        raise others[0].error("", "starts a second document. Remove the `---` above it.")
    return first


class _Reader:
    """Turns YAML's nodes into entries, and counts them with every alias expanded."""

    def __init__(self, source: str, numbered: bool) -> None:
        self.source, self.numbered = source, numbered
        self.count = 0

    def where(self, line: int) -> str:
        return f"{self.source}, line {line + 1}" if self.numbered else self.source

    def entry(self, node: Node, depth: int) -> Entry:
        where = self.where(node.start_mark.line)
        self.count += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: is nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.count > MAX_VALUES:
            raise InputError(f"{where}: passes the limit of {MAX_VALUES:,} keys and values, with aliases expanded.")
        if node.tag not in TAGS:
            raise InputError(f"{where}: the tag {node.tag} is not allowed. Write plain data.")
        if isinstance(node, ScalarNode):
            return Entry(node.value if node.tag == CORE + "str" else scalar(node.value), where, node.value)
        if isinstance(node, SequenceNode):
            return Entry([self.entry(item, depth + 1) for item in node.value], where)
        pairs = [(self.entry(key, depth + 1), self.entry(value, depth + 1)) for key, value in node.value]
        return Entry(_mapping(pairs), where)


def _mapping(pairs: list[tuple[Entry, Entry]]) -> dict[Any, Entry]:
    """A value is placed at its key's line."""
    mapping: dict[Any, Entry] = {}
    for key, value in pairs:
        if key.text is None:
            raise key.error("", "a key must be a word, not a list or a mapping.")
        if key.value in mapping:
            raise key.error(key.text, f"is repeated from {mapping[key.value].where}. Keep one.")
        mapping[key.value] = value._replace(where=key.where)
    return mapping
