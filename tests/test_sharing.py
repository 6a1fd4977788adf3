"""Two threads share a piece of work."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from rsq.training.sharing import shared


def test_the_thread_that_waits_takes_a_part_and_each_part_is_done_once():
    meeting, threads = threading.Barrier(2, timeout=30), []

    def part(name):
        meeting.wait()  # which one thread alone would never pass
        threads.append(threading.current_thread())
        return name

    with ThreadPoolExecutor(1) as worker:
        assert shared(lambda each: each([lambda: part("a"), lambda: part("b")]), worker)() == ["a", "b"]
    assert len(threads) == 2 and threading.current_thread() in threads


def test_parts_that_the_worker_has_done_are_not_done_again():
    done = []
    with ThreadPoolExecutor(1) as worker:
        result = shared(lambda each: each([lambda n=n: done.append(n) or n for n in range(3)]), worker)
    assert result() == result() == done == [0, 1, 2]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_a_part_reaches_the_thread_that_waits(failing):
    parts = [lambda n=n: 1 / (n - failing) for n in range(2)]
    with ThreadPoolExecutor(1) as worker, pytest.raises(ZeroDivisionError):
        shared(lambda each: each(parts), worker)()
