"""The machine's cores and memory, and torch's settings for small networks on them."""

import contextlib
import gc
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = {  # of versions 2 and 1: the limit, the use, and the part of that which is only a cache
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def cores() -> int:
    """Those that this process may use, which a job scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory(root: Path = Path("/")) -> int:
    """The bytes that this process may still take: the machine's, or fewer within a container or a scheduler's job."""
    import psutil

    free = psutil.virtual_memory().available
    groups = root / "proc/self/cgroup"
    for line in groups.read_text().splitlines() if groups.exists() else ():
        _, kind, group = line.split(":", 2)
        for each in (Path(group), *Path(group).parents):
            with contextlib.suppress(OSError, LookupError, ValueError):  # it is not mounted here, or sets no limit
                folder = root / f"sys/fs/cgroup/{kind}{each}"
                limit, used, cache = CGROUPS[kind]
                cached = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[cache]
                free = min(free, int((folder / limit).read_text()) - int((folder / used).read_text()) + int(cached))
    return free


@contextlib.contextmanager
def no_collection() -> Iterator[None]:
    """Importing torch and Lightning makes no garbage, and looking for it takes a sixth of the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Within it, torch and BLAS use one thread, and torch treats denormal floats as zero.

    Matrices this small gain little from more threads, whose number would also change the rounding and so the result.
    Denormals, which Adam's averages decay into, are very slow. That setting belongs to the calling thread.
    """
    import scipy.linalg  # noqa: F401 - the BLAS of compiled kernels, which must be loaded to be limited
    import torch
    from threadpoolctl import threadpool_limits

    threads = torch.get_num_threads()
    flushing = float(torch.tensor(1e-30) * 1e-10) == 0
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(flushing)
