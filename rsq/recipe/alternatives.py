"""An override with several values, as a sweep or `rsq eval --set` takes it."""

import re

from rsq.envs.secrecy import hidden_override
from rsq.errors import InputError

LISTS = ("eval.seeds", "wandb.tags")  # nobody trains once for each item of these


def alternatives(override: str) -> list[str]:
    """`key=a,b` as `key=a` and `key=b`. A comma within brackets or quotes is part of a value."""
    key, _, text = override.partition("=")
    if key_of(override) in LISTS and "[" not in text:
        return [override]
    values, depth = [""], 0
    for token in re.findall(r"""(?<![^\s,:\[{])(?:"(?:\\.|[^"\\])*"|'(?:''|[^'])*')|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    if len(values) == 1:
        return [override]
    if len({hidden_override(f"{key}={value}") for value in values}) < len(set(values)):
        raise InputError(f"{key} is a secret, which cannot tell runs apart. Put one that has a comma in quotes.")
    if not all(value.strip() for value in values):
        shown = hidden_override(override)
        raise InputError(f"override {shown!r}: a value is missing. Write key=a,b with no spaces or spare commas.")
    return [f"{key}={value}" for value in values]


def key_of(override: str) -> str:
    """A section and its option ignore case, but the keys within a free mapping such as env.kwargs do not."""
    words = override.partition("=")[0].strip().split(".")
    return ".".join([word.lower() for word in words[:2]] + words[2:])
