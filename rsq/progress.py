"""Progress on standard error: a bar on a terminal, and a line for each tenth of the work in a log."""

import time
from typing import Self

import rich.progress
from rich.console import Console

from rsq.errors import say

QUIET_SECONDS = 2.0


class Progress:
    """A context that shows how much of `total` is done."""

    def __init__(self, title: str, total: int) -> None:
        self.title, self.total = title, total
        self.tenths, self.last_line = 0, time.monotonic()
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
            disable=not console.is_terminal,
        )
        self.task = self.bar.add_task(title, total=total, detail="")

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def show(self, done: int, detail: str = "") -> None:
        self.bar.update(self.task, completed=done, detail=detail)
        tenths = min(10, 10 * done // self.total)
        if self.bar.disable and tenths > self.tenths:
            self.tenths = tenths
            if tenths == 10 or time.monotonic() - self.last_line > QUIET_SECONDS:
                self.last_line = time.monotonic()
                say(f"{self.title} {10 * tenths}% {detail}".rstrip())
