"""The failures that are reported to the user as one plain message."""

import errno
import os
import sys


class RsqError(Exception):
    """Work that could not go on."""

    exit_code = 1


class Diverged(RsqError):
    """The network's values are no longer possible ones."""


class InputError(RsqError, ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""

    exit_code = 2


class EnvironmentFailed(InputError):
    """The environment raised, or returned something that does not fit its spaces."""


class WorstCostPassed(EnvironmentFailed):
    """An episode has cost more than the user said that any could."""


class ControllerFailed(EnvironmentFailed):
    """A user's controller raised, or gave an action that the environment does not take."""


class WriteFailed(RsqError):
    """A file could not be written. What it held before is untouched."""

    def __init__(self, path: str | os.PathLike[str], cause: OSError) -> None:
        full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "The disk or a quota is full: free some space." if full else "Choose a place that can be written."
        super().__init__(f"Cannot write {path}: {cause.strerror or cause}. {remedy}")
        self.exit_code = RsqError.exit_code if full else InputError.exit_code


class Interrupted(KeyboardInterrupt):
    """A signal stopped a fit. The message says how to resume it."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows."""
        return [str(self)]


def say(message: str) -> None:
    """Tell the user something that is not a result. Results alone go to standard output."""
    print(message, file=sys.stderr, flush=True)
