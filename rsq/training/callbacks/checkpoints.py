"""Checkpoints on a clock and on a signal.

They hold each part's plain `state_dict`, so that a run resumes exactly, runs no code and outlives Lightning's formats.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from rsq.console.progress import in_notebook
from rsq.errors import Diverged, EnvironmentFailed, InputError, Interrupted, WriteFailed, say
from rsq.policy.agent import Agent
from rsq.runs.folder import Run
from rsq.runs.formats import FORMAT, upgrade_checkpoint
from rsq.runs.storage import is_plain, load_tensors, save_tensors
from rsq.system.signals import on_stop_signal

KEPT = 2
SPACING = 40  # times as long as a checkpoint took to write, before the next


class Stopped(BaseException):
    """A signal came. Not a KeyboardInterrupt, on which Lightning ends the process."""


@dataclass(eq=False)
class Checkpoints(Callback):
    """Every `seconds`, if the fit's `position` has moved, writes its `parts`, its `agent` and the `callbacks`."""

    run: Run
    seconds: float
    parts: dict[str, Any]
    callbacks: list[Callback]
    agent: Agent
    position: Callable[[], tuple[int, int]]

    def __post_init__(self) -> None:
        self.signal_number, self.written = 0, (0, 0)
        self._due, self._paused = 0.0, time.monotonic()  # the first is due at once

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if module.updates:  # and not at a round's end, when the loggers have yet to get its row
            self.pause()

    def pause(self, *_: Any) -> None:
        """Call it wherever the state is whole. Raises Stopped after a signal."""
        now = time.monotonic()
        next_pause = now + (now - self._paused)  # far off, if the environment is slow
        if (self.signal_number or next_pause >= self._due) and self.position() != self.written:
            self.write()
            self._due = now + (self.seconds and max(self.seconds, SPACING * (time.monotonic() - now)))
        self._paused = time.monotonic()
        if self.signal_number:
            raise Stopped

    def write(self, without: str = "", kept: int = KEPT) -> None:
        """Write all parts but one, and remove all but the newest checkpoints."""
        state = {name: part.state_dict() for name, part in self.parts.items() if name != without}
        for each in [each for each in self.callbacks if not is_plain(each.state_dict())]:
            say(f"The state of {each.state_key} is more than tensors and plain data, so a resumed run will lack it.")
            self.callbacks = [other for other in self.callbacks if other is not each]
        state |= {"format": FORMAT, "callbacks": {each.state_key: each.state_dict() for each in self.callbacks}}
        frames, checks = position = self.position()
        save_tensors(self.run.checkpoints / f"{frames:013}-{checks:02}.pt", state)
        self.written = position
        save_tensors(self.run.policy_file, self.agent.to_data())
        for old in self._files()[kept:]:
            old.unlink()

    def restore(self) -> bool:
        """Take up the newest checkpoint that is whole, if there are any. Newer, damaged ones are set aside."""
        damaged: list[Path] = []
        for path in self._files():
            try:
                state = upgrade_checkpoint(load_tensors(path))
            except InputError as error:
                say(f"{error} Falling back to the checkpoint before it.")
                damaged.append(path)
                continue
            for each in damaged:
                each.replace(each.with_suffix(".damaged"))
            for name, part in self.parts.items():
                part.load_state_dict(state[name])
            for callback in self.callbacks:
                if saved := state.get("callbacks", {}).get(callback.state_key):
                    callback.load_state_dict(saved)
            self.written = self.position()
            return True
        if damaged:
            raise InputError(
                f"No checkpoint in {self.run.checkpoints} is whole. Restore one from a copy, or move that folder "
                "away to train again from the start."
            )
        return False

    @contextlib.contextmanager
    def guarding(self, from_python: bool) -> Iterator[None]:
        """Within it a signal stops the fit, and whatever stops it says how to resume."""
        again = f"Resume by calling rsq.fit as before, with out={str(self.run.path)!r} and resume=True."
        again = again if from_python or in_notebook() else f"Resume with: {self.run.resume_command()}"
        try:
            with on_stop_signal(self._note_signal):
                yield
        except Stopped:
            stopped = f"Stopped. The first {self.written[0]:,} frames are in a checkpoint. {again}"
            raise Interrupted(stopped, self.signal_number) from None
        except (EnvironmentFailed, WriteFailed, Diverged) as error:
            if self.run.has_checkpoint():
                anew = f"A new run can go on from its policy, with train.start_from={self.run.path}"
                error.args = (f"{error} The last checkpoint is intact. {anew if type(error) is Diverged else again}",)
            raise

    def _note_signal(self, number: int) -> None:
        """The first waits for the next `pause`, and a second does not."""
        if self.signal_number:
            raise Stopped
        self.signal_number = number

    def _files(self) -> list[Path]:
        """Newest first."""
        return sorted(self.run.checkpoints.glob("[0-9]*.pt"), reverse=True)
