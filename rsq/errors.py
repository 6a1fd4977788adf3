"""The failures that are reported to the user as one plain message."""


class RsqError(Exception):
    """Work that could not go on, such as an environment that failed or a full disk."""

    exit_code = 1


class InputError(RsqError, ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""

    exit_code = 2


class EnvironmentFailed(InputError):
    """The environment raised, or returned something that does not fit its spaces."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped a fit. The message says how to resume it."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_code = 128 + signal_number
