"""Compile a numeric kernel with Numba, cached between runs wherever a cache can be written."""

import functools
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorator. Numba caches beside the source, or in the user's cache folder if the install is read-only."""
    options: dict[str, Any] = {
        "nogil": True,
        # Otherwise a kernel calls one build of another when it is fresh, and another build, which rounds differently,
        # when it comes from the cache.
        "forceinline": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    }
    # Numba files a kernel by its name, and notices edits to the kernel's own file alone. It also compiles in what that
    # file imports, so without this an update of a clone could go on running old code.
    function.__qualname__ += f"_{_checksum_of_imports(function.__module__):08x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither place is writable: compile in every process
        return numba.njit(**options)(function)


@functools.cache
def _checksum_of_imports(module: str) -> int:
    """Of the files in its own package that `module` takes names from, directly or not."""
    checksum = 0
    for name in re.findall(rf"^from ({module.partition('.')[0]}\.\S+) import", _source(module), re.MULTILINE):
        checksum = zlib.crc32(f"{_source(name)}{_checksum_of_imports(name)}".encode(), checksum)
    return checksum


def _source(module: str) -> str:
    return Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
