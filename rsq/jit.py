"""Compile a numeric kernel with Numba, cached between runs wherever a cache can be written."""

from collections.abc import Callable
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
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither place is writable: compile in every process
        return numba.njit(**options)(function)
