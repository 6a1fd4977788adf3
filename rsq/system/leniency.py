"""Some packages, such as gym-trading-env, turn every warning of the process into an error as they are imported."""

import contextlib
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Within it a warning is only a warning, unless a filter is added later. Afterwards the filters are restored."""
    with warnings.catch_warnings():
        drop_error_filters()
        yield


def drop_error_filters() -> None:
    warnings.filters[:] = [each for each in warnings.filters if each[0] != "error"]  # type: ignore[index]
