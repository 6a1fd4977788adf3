"""Files that are either whole or absent, and that hold no code."""

import contextlib
import csv
import io
import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from rsq.errors import InputError, WriteFailed

PARTIAL = ".partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is wholly on disk. Until then, what was there stays."""
    partial = path.with_name(f".{secrets.token_hex(6)}{PARTIAL}")  # its own, even if another process writes too
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save wraps the system's error
        if not isinstance(cause, OSError):
            raise
        raise WriteFailed(path, cause) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """With a column for each name that any of the `rows` has."""
    text = io.StringIO()
    writer = csv.DictWriter(text, dict.fromkeys(name for row in rows for name in row), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def write_json(path: Path, data: Any, indent: int | None = 1) -> None:
    write_text(path, json.dumps(data, indent=indent, allow_nan=False) + "\n")


def read_json(path: Path, kind: type) -> Any:
    """The `kind`, list or dict, that `path` holds."""
    try:
        data = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or cannot be read: {error}.") from None
    if not isinstance(data, kind):
        raise InputError(f"{path} is damaged: it does not hold what rsq writes there.")
    return data


def save_tensors(path: Path, data: Any) -> None:
    """`data` is tensors and plain values, within dicts, lists and tuples."""
    import torch

    with replacing(path) as file:
        torch.save(data, file)


def is_plain(data: Any) -> bool:
    """Whether `load_tensors` would take it."""
    import torch

    with contextlib.suppress(Exception):
        torch.save([data], file := io.BytesIO())
        return bool(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return False


def load_tensors(path: Path) -> Any:
    """What `save_tensors` wrote. Anything else is refused, without building any object that it names."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch does not read its own checksums
                raise ValueError("a checksum does not match")
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged, or holds more than tensors and plain data.") from error
