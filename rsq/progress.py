"""Progress on standard error: a bar on a terminal, one changing line in a notebook, and a line a tenth in a log."""

import sys
import time
from typing import Self

import rich.progress
from rich.console import Console

from rsq.errors import say

QUIET_SECONDS = 2.0


def in_notebook() -> bool:
    return Console().is_jupyter


class Progress:
    """A context that shows how much of `total` is done."""

    def __init__(self, title: str, total: int) -> None:
        self.title, self.total = title, total
        self.shown, self.last_line, self.notebook = 0, time.monotonic(), in_notebook()
        console = Console(stderr=True)
        self.bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TaskProgressColumn(),
            rich.progress.TimeRemainingColumn(elapsed_when_finished=True),
            rich.progress.TextColumn("{task.fields[detail]}", markup=False),
            console=console,
            refresh_per_second=2,
            redirect_stdout=False,
            disable=self.notebook or not console.is_terminal,
        )
        self.task = self.bar.add_task(title, total=total, detail="")

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()
        elif self.notebook and self.shown:
            say("")

    def show(self, done: int, detail: str = "") -> None:
        self.bar.update(self.task, completed=done, detail=detail)
        step = 1 if self.notebook else 10
        percent = min(100, 100 * done // self.total) // step * step
        if self.bar.disable and percent > self.shown:
            self.shown, line = percent, f"{self.title} {percent}% {detail}".rstrip()
            if self.notebook:
                print(f"\r{line:80}", end="", file=sys.stderr, flush=True)
            elif percent == 100 or time.monotonic() - self.last_line > QUIET_SECONDS:
                self.last_line = time.monotonic()
                say(line)
