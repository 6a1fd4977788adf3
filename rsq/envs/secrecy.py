"""Tokens, passwords and API keys among an environment's arguments. A recipe holds a placeholder for each."""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any

PLACEHOLDER = "<secret>"
WORD = r"(?:token|passw(?:or)?d|passphrase|(?<![a-z])pwd|secret|credential|authorization|(?:api|access|private)_?key)"
NAMES_ONE = re.compile(rf"{WORD}$")  # whatever its value
NAMES_TEXT = re.compile(rf"{WORD}s?(?:_|\d|$)")  # but max_tokens=5 and token_price=0.5 are no secrets
IN_TEXT = re.compile(rf"(://[^/\s:]*:)([^\s]+)(?=@)|({WORD}=)([^&;\s]+)", re.IGNORECASE)
SHORTEST = 4  # characters of a secret that is looked for in a message


def hidden(value: Any, key: str = "") -> Any:
    """Plain data, with the placeholder in place of each secret."""
    words = re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", key).lower()
    is_set = not (value is None or isinstance(value, bool) or value in ("", [], {}))
    if is_set and (NAMES_ONE.search(words) or (NAMES_TEXT.search(words) and _holds_text(value))):
        return PLACEHOLDER
    if isinstance(value, Mapping):
        return {name: hidden(each, str(name)) for name, each in value.items()}
    if isinstance(value, list):
        return [hidden(each) for each in value]
    return IN_TEXT.sub(lambda found: (found[1] or found[3]) + PLACEHOLDER, value) if isinstance(value, str) else value


def hidden_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's recipe, in which a release before format 5 may have saved a secret."""
    env = settings.get("env")
    return (
        settings | {"env": env | {"kwargs": hidden(env["kwargs"])}}
        if isinstance(env, dict) and "kwargs" in env
        else settings
    )


def secrets_in(data: Mapping[str, Any]) -> dict[tuple[str, ...], Any]:
    """The values that hold a secret or its placeholder, by their paths through nested mappings."""
    found: dict[tuple[str, ...], Any] = {}
    for key, value in data.items():
        if isinstance(shown := hidden(value, key), dict):
            found |= {(key, *path): each for path, each in secrets_in(value).items()}
        elif PLACEHOLDER in str(shown):
            found[key,] = value
    return found


def variable_for(path: tuple[str, ...]) -> str:
    """The environment variable that can give the secret at `path` within `env.kwargs`."""
    return "RSQ_" + re.sub(r"\W", "_", "_".join(path), flags=re.ASCII).upper()


def scrubbed(message: str, arguments: Mapping[str, Any]) -> str:
    """`message`, without the secrets among the `arguments`, which an environment's own error may quote."""
    for value in secrets_in(arguments).values():
        for text in _texts(value):
            parts = [found[2] or found[4] for found in IN_TEXT.finditer(text)] or [text]
            for part in (each for each in parts if len(each) >= SHORTEST):
                message = message.replace(part, PLACEHOLDER)
    return message


def hidden_override(word: str) -> str:
    """A word of a command line, such as env.kwargs.access_token=abc."""
    key, equals, text = word.partition("=")
    keys = [*key.split("."), *re.findall(r"""([\w-]+)['"]?\s*:""", text if text[:1] in "{[" else "")]
    if equals and any(hidden("text", each) == PLACEHOLDER for each in keys):
        return f"{key}={PLACEHOLDER}"
    return hidden(word)


@contextlib.contextmanager
def off_the_command_line() -> Iterator[None]:
    """Within it, `sys.argv` holds no secret. W&B saves and uploads it."""
    given = sys.argv
    sys.argv = [hidden_override(word) for word in sys.argv]
    try:
        yield
    finally:
        sys.argv = given


def _holds_text(value: Any) -> bool:
    return any(isinstance(each, str) for each in _leaves(value))


def _texts(value: Any) -> list[str]:
    return [str(each) for each in _leaves(value)]


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(each)
    else:
        yield value
