"""Ctrl-C and SIGTERM, as requests to stop."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator

ECHO_SECONDS = 1  # wrappers often pass one signal on twice


@contextlib.contextmanager
def on_stop_signal(handle: Callable[[int], None]) -> Iterator[None]:
    """Within it, `handle` is called with the number of each signal. Outside the main thread, it does nothing."""
    handled = -float("inf")

    def receive(number: int, _: object) -> None:
        nonlocal handled
        if time.monotonic() - handled > ECHO_SECONDS:
            handled = time.monotonic()
            handle(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, receive))
        yield
