"""Checkpoints on a clock and on a signal.

They hold rsq's own plain state rather than Lightning's, so that a run resumes exactly and outlives Lightning's formats.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback

from rsq.errors import InputError, say
from rsq.run import Run
from rsq.storage import load_tensors, save_tensors

KEPT = 2


class Stopped(BaseException):
    """A signal came. Not a KeyboardInterrupt, on which Lightning ends the process."""


class Checkpoints(Callback):
    """Every `seconds`, writes the run's `state`, and its `policy` as it stands, if its `position` has moved."""

    def __init__(
        self,
        run: Run,
        seconds: float,
        state: Callable[[], dict[str, Any]],
        policy: Callable[[], dict[str, Any]],
        position: Callable[[], tuple[int, int]],
    ) -> None:
        self.run, self.seconds = run, seconds
        self.state, self.policy, self.position = state, policy, position
        self.signal_number = 0
        self.written = (0, 0)
        self._due, self._paused = 0.0, time.monotonic()  # the first is due at once

    def on_train_batch_end(self, *_: Any) -> None:
        self.pause()

    def pause(self) -> None:
        """Call it wherever the state is whole. Raises Stopped after a signal."""
        now = time.monotonic()
        next_pause = now + (now - self._paused)  # far off, if the environment is slow
        if self.signal_number or next_pause >= self._due:
            self.write()
        self._paused = time.monotonic()
        if self.signal_number:
            raise Stopped

    def write(self) -> None:
        if self.position() == self.written:
            return
        self._due = time.monotonic() + self.seconds
        self._write(self.state())
        save_tensors(self.run.policy_file, self.policy())
        for old in self._files()[KEPT:]:
            old.unlink()

    def keep_only(self, state: dict[str, Any]) -> None:
        """Leave `state` as the one checkpoint of a finished run."""
        self._write(state)
        for old in self._files()[1:]:
            old.unlink()

    def latest(self) -> dict[str, Any] | None:
        """The newest checkpoint that is whole, if there are any. Newer, damaged ones are set aside."""
        damaged: list[Path] = []
        for path in self._files():
            try:
                state = load_tensors(path)
            except InputError as error:
                say(f"{error} Falling back to the checkpoint before it.")
                damaged.append(path)
                continue
            for each in damaged:
                each.replace(each.with_suffix(".damaged"))
            return state
        if damaged:
            raise InputError(
                f"No checkpoint in {self.run.checkpoints} is whole. Restore one from a copy, or move that folder "
                "away to train again from the start."
            )
        return None

    def note_signal(self, number: int) -> None:
        """The first waits for the next `pause`, and a second does not."""
        if self.signal_number:
            raise Stopped
        self.signal_number = number

    def _write(self, state: dict[str, Any]) -> None:
        frames, checks = position = self.position()
        save_tensors(self.run.checkpoints / f"{frames:013}-{checks:02}.pt", state)
        self.written = position

    def _files(self) -> list[Path]:
        """Newest first."""
        return sorted(self.run.checkpoints.glob("[0-9]*.pt"), reverse=True)
