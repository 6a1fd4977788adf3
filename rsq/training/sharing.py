"""Work for a second thread, of which the first takes a share once it has nothing else to do."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from queue import SimpleQueue
from typing import Any

Part = Callable[[], Any]
Each = Callable[[Sequence[Part]], list[Any]]  # gives the results of parts that do not depend on one another
Work = Callable[[Each], Any]


def in_turn(parts: Sequence[Part]) -> list[Any]:
    return [part() for part in parts]


def shared(work: Work, worker: Executor) -> Part:
    """Start `work`, and give what waits for its result. While that waits, it does parts that `worker` has not begun."""
    offered: SimpleQueue[Part | None] = SimpleQueue()

    def each(parts: Sequence[Part]) -> list[Any]:
        parts = [_once(part) for part in parts]
        for part in reversed(parts[1:]):
            offered.put(part)
        return in_turn(parts)

    def result() -> Any:
        while part := offered.get():
            part()
        offered.put(None)  # for a later call
        return future.result()

    future = worker.submit(work, each)
    future.add_done_callback(lambda _: offered.put(None))
    return result


def _once(part: Part) -> Part:
    """The first to call it does the work, and others wait for its result."""
    lock, cached = threading.Lock(), functools.cache(part)

    def result() -> Any:
        with lock:
            return cached()

    return result
