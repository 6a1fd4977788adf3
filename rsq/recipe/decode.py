"""From a file's bytes to text, however an editor saved it."""

import codecs
import re
from pathlib import Path

from rsq.errors import InputError

MAX_BYTES = 256 * 1024
# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252 decodes almost any bytes. It would garble these: a UTF-8 character, or a word in another script.
NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}|[\x80-\xff]{4}")


def read_text(path: Path) -> str:
    """The file's text, with plain newlines and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_BYTES // 1024} KiB. Is it a recipe?")
    for encoding in _encodings(data):
        try:
            return re.sub(r"\r+\n|\r", "\n", data.decode(encoding).lstrip("\ufeff"))
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
    raise InputError(f"{path}, line {line}: is not UTF-8, UTF-16 or Windows-1252 text. Save it as UTF-8.")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return [encoding]
    if 0 in data[:2]:  # a recipe starts with an ASCII character, so this is UTF-16 without a mark
        return ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    uncommented = re.sub(rb"(?m)(^|[ \t])#[^\r\n]*", b"", data)
    return ["utf-8"] if NOT_WESTERN.search(uncommented) else ["utf-8", "cp1252"]
