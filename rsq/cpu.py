"""The machine's cores, and torch's settings for small networks on them."""

import contextlib
import os
from collections.abc import Iterator


def cores() -> int:
    """Those that this process may use, which a job scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Within it, torch uses one thread and treats denormal floats as zero.

    Matrices this small gain little from more threads, whose number would also change the rounding and so the result.
    Denormals, which Adam's averages decay into, are very slow. That setting belongs to the calling thread.
    """
    import torch

    threads, flushing = torch.get_num_threads(), float(torch.tensor(1e-30) * 1e-10) == 0
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(flushing)
