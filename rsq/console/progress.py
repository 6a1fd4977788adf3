"""Progress on standard error: a bar on a terminal or in a notebook, and a line for each tenth of the work in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from tqdm.contrib import DummyTqdmFile
from tqdm.std import tqdm

from rsq.errors import say

QUIET_SECONDS = 2.0
Item = TypeVar("Item")
BAR = "{desc} {percentage:.0f}% |{bar:16}| {elapsed}<{remaining}{postfix}"


def in_notebook() -> bool:
    return Console().is_jupyter


@contextlib.contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int, str], object]]:
    """Gives a function that shows how much of `total` is done, with a detail."""
    tenths, last_line = 0, time.monotonic()

    def line(done: int, detail: str) -> None:
        nonlocal tenths, last_line
        before = tenths
        tenths = max(tenths, min(10, 10 * done // total))
        if tenths > before and (tenths == 10 or time.monotonic() - last_line > QUIET_SECONDS):
            last_line = time.monotonic()
            say(f"{title} {10 * tenths}% {detail}".rstrip())

    if not (sys.stderr.isatty() or in_notebook()):
        yield line
        return
    bar = tqdm(desc=title, total=total, bar_format=BAR, mininterval=0.25, miniters=0, smoothing=0)
    with bar, contextlib.redirect_stderr(DummyTqdmFile(sys.stderr)):  # what is said goes above the bar
        yield lambda done, detail: bar.set_postfix_str(detail, refresh=False) or bar.update(min(done, total) - bar.n)


def each_with_progress(title: str, items: Sequence[Item]) -> Iterator[Item]:
    """The `items`. Progress is shown only once they have taken a while."""
    started = time.monotonic()
    done = 0
    while done < len(items) and time.monotonic() - started < QUIET_SECONDS:
        yield items[done]
        done += 1
    if done < len(items):
        with progress(title, len(items)) as show:
            for index in range(done, len(items)):
                yield items[index]
                show(index + 1, "")
