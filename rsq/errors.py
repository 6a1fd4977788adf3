"""The failures that are reported to the user as one plain message."""


class RsqError(Exception):
    """Work that could not go on, such as an environment that failed or a full disk."""

    exit_code = 1


class InputError(RsqError, ValueError):
    """Bad input. The message names the file or key, the cause and the remedy."""

    exit_code = 2
