"""From YAML text to entries. Only plain data is ever built, and only so much of it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from rsq.errors import InputError
from rsq.recipe.decode import read_text
from rsq.recipe.entry import Entry, scalar

MAX_DEPTH = 20
MAX_VALUES = 10_000  # with every alias expanded
TEXT_TAGS = ("!", "tag:yaml.org,2002:str")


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


def parse(text: str, source: str, *, numbered: bool = True) -> Entry:
    """The one document in `text`. Messages name `source`, and the line if `numbered`."""
    lines = [line.rstrip(" \t") for line in text.split("\n")]
    reader = _Reader(source, numbered)
    for number, line in enumerate(lines):
        if re.match(r" *\t\s*[^#\s]", line):
            raise InputError(f"{reader.where(number)}: is indented with a tab. Use spaces.")
    # ruamel.yaml stumbles over a tab before a comment, which YAML allows.
    text = "\n".join(re.sub(r"^([^\t'\"]*)\t[ \t]*#", r"\1 #", line) for line in lines)
    try:
        return reader.document(YAML(typ="safe", pure=True).parse(text))
    except AssertionError:  # how ruamel.yaml refuses a version that it does not know
        raise InputError(f"{source}: only YAML 1.2 is read. Remove the %YAML line.") from None
    except YAMLError as error:
        if mark := getattr(error, "problem_mark", None):
            number, problem = min(mark.line, len(lines) - 1), getattr(error, "problem", "")
        else:
            number, problem = text.count("\n", 0, getattr(error, "position", 0)), "it holds a control character"
        if opening := getattr(error, "context_mark", None):
            problem += f", in what starts on line {opening.line + 1}" * (numbered and opening.line < number)
        remedy = "Check the indentation, colons, brackets and quotes"
        if re.search("[\t\xa0]", "".join(lines[max(number - 1, 0) : number + 1])):
            remedy = "Use plain spaces here and on the line above, not tabs or no-break spaces"
        raise InputError(f"{reader.where(number)}: is not valid YAML: {problem}. {remedy}.") from None


class _Reader:
    """Builds entries from the parser's events."""

    def __init__(self, source: str, numbered: bool) -> None:
        self.source, self.numbered = source, numbered
        self.anchors: dict[str, Entry] = {}
        self.count = 0

    def where(self, line: int) -> str:
        return f"{self.source}, line {line + 1}" if self.numbered else self.source

    def document(self, stream: Iterator[Any]) -> Entry:
        root = Entry(None, self.source)
        for event in stream:
            if isinstance(event, events.NodeEvent):
                entry = self.entry(event, stream, 0)
                if root.value is not None and entry.value is not None:
                    raise entry.error("", "starts a second document. Remove the `---` above it.")
                root = root if entry.value is None else entry
        return root

    def entry(self, event: Any, stream: Iterator[Any], depth: int) -> Entry:
        where = self.where(event.start_mark.line)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise InputError(f"{where}: *{event.anchor} has no finished anchor above it. Quote it if it is text.")
            self.admit_copy(self.anchors[event.anchor], where, depth)
            return self.anchors[event.anchor]
        self.admit(where, depth)
        if event.tag is not None and event.tag not in TEXT_TAGS:
            raise InputError(f"{where}: the tag {event.tag} is not allowed. Write plain data.")
        if isinstance(event, events.ScalarEvent):
            entry = Entry(event.value if event.style or event.tag else scalar(event.value), where, event.value)
        else:
            children = []
            while not isinstance(child := next(stream), events.CollectionEndEvent):
                children.append(self.entry(child, stream, depth + 1))
            entry = Entry(children if isinstance(event, events.SequenceStartEvent) else _mapping(children), where)
        if event.anchor:
            self.anchors[event.anchor] = entry
        return entry

    def admit(self, where: str, depth: int) -> None:
        self.count += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{where}: is nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.count > MAX_VALUES:
            raise InputError(f"{where}: passes the limit of {MAX_VALUES:,} keys and values, with aliases expanded.")

    def admit_copy(self, entry: Entry, where: str, depth: int) -> None:
        self.admit(where, depth)
        if isinstance(entry.value, dict | list):
            for child in entry.value.values() if isinstance(entry.value, dict) else entry.value:
                self.admit_copy(child, where, depth + 1)


def _mapping(children: list[Entry]) -> dict[Any, Entry]:
    """Pair up alternating keys and values. A value is placed at its key's line."""
    mapping: dict[Any, Entry] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        if key.text is None:
            raise key.error("", "a key must be a word, not a list or a mapping.")
        if key.value in mapping:
            raise key.error(key.text, f"is repeated from {mapping[key.value].where}. Keep one.")
        mapping[key.value] = value._replace(where=key.where)
    return mapping
