"""Train the product of recipes and overrides, in local processes or on Ray."""

import contextlib
import os
import shlex
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rsq.errors import InputError, Interrupted, WriteFailed, say
from rsq.progress import Progress
from rsq.study.cluster import connected
from rsq.study.plan import Job, plan
from rsq.study.preflight import check_environments, check_sources
from rsq.study.worker import Ending, Worker

__all__ = ["Outcome", "sweep"]

ATTEMPTS = 3  # at a run whose worker is killed
POLL_SECONDS = 0.25
LOGS = "logs"


class Outcome(NamedTuple):
    """A run's folder, and why it failed: None if it is finished."""

    path: Path
    error: str | None


def sweep(
    recipes: Sequence[str | Path],
    overrides: Sequence[str] = (),
    *,
    out: str | os.PathLike[str],
    jobs: int | None = None,
    ray: str | None = None,
) -> list[Outcome]:
    """Train each of `recipes` with each combination of `overrides`, such as ["seed=0,1,2", "loss.beta=0.9,0.95"].

    Each run gets a folder in `out`. Those that are already there are kept if finished, and resumed if not. `jobs` runs
    train at once: by default one, or on Ray one for each CPU. `ray` is a cluster's address, or "local".

    Bad input raises InputError before any run starts. A run that fails raises nothing: see its outcome.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs should be at least 1, not {jobs}.")
    out = Path(out)
    planned = plan([recipes] if isinstance(recipes, str | Path) else recipes, overrides, out)
    missing = [job for job in planned if not job.run.finished()]
    check_sources(missing)
    if ray in (None, "local"):  # a cluster may have what this machine lacks
        check_environments(missing)
    errors: dict[Path, str] = {}
    if missing:
        with _workers(missing, out, jobs, ray) as (hire, slots, threads), _stopping_on_signals():
            say(f"Training {len(missing)} of {len(planned)} runs, {slots} at a time. Their output is in {out / LOGS}")
            errors = Crew(missing, hire, slots, threads).work()
        if any(out.glob("*/wandb/offline-run-*")):
            say(f"W&B is offline. To upload these runs: wandb sync {shlex.quote(str(out))}/*/wandb/offline-run-*")
    else:
        say(f"Every run in {out} has already finished.")
    return [Outcome(job.run.path, errors.get(job.run.path)) for job in planned]


class Crew:
    """Keeps up to `slots` workers busy with `jobs`. `hire` makes a Worker, or something that acts as one."""

    def __init__(self, jobs: list[Job], hire: Callable[[], Any], slots: int, threads: int) -> None:
        self.jobs, self.hire, self.slots, self.threads = jobs, hire, slots, threads
        self.waiting = deque(jobs)
        self.busy: dict[Any, Job] = {}
        self.idle: list[Any] = []
        self.kills: Counter[Path] = Counter()
        self.ended: list[Job] = []
        self.errors: dict[Path, str] = {}

    def work(self) -> dict[Path, str]:
        """Returns the error of each run that failed."""
        try:
            with Progress("Sweep", sum(map(_frames, self.jobs))) as progress:
                while self.waiting or self.busy:
                    self._assign()
                    time.sleep(POLL_SECONDS)
                    self._collect()
                    done = sum(map(_frames, self.ended)) + sum(map(_frames_so_far, self.busy.values()))
                    progress.show(done, f"{len(self.ended)} of {len(self.jobs)} runs, {len(self.errors)} failed")
        finally:
            with contextlib.ExitStack() as stack:
                for worker in (*self.busy, *self.idle):
                    stack.callback(worker.close)
                    worker.stop()
        return self.errors

    def _assign(self) -> None:
        while self.waiting and len(self.busy) < self.slots:
            job = self.waiting.popleft()
            worker = self.idle.pop() if self.idle else self.hire()
            self.busy[worker] = job
            recipe = job.recipe.model_dump(mode="json")
            recipe["train"]["threads"] = min(job.recipe.train.threads, self.threads)
            try:
                worker.start(recipe, job.run.path, _log(job))
            except InputError as error:  # another process has taken the run since the plan was made
                self._end(worker, Ending(str(error)))
        while self.idle:  # on Ray, another worker may be waiting for its CPU
            self.idle.pop().close()

    def _collect(self) -> None:
        for worker in list(self.busy):
            if ending := worker.poll():
                self._end(worker, ending)

    def _end(self, worker: Any, ending: Ending) -> None:
        job = self.busy.pop(worker)
        path = job.run.path
        if ending.killed:
            worker.close()
            self.kills[path] += 1
        else:
            self.idle.append(worker)
        if ending.killed and self.kills[path] < ATTEMPTS:
            say(f"{path.name} will be tried again from its last checkpoint. {ending.error}")
            self.waiting.appendleft(job)
            return
        self.ended.append(job)
        if ending.error:
            self.errors[path] = ending.error
            say(f"{path.name} failed. {ending.error} Its output is in {_log(job)}")
        else:
            say(" Warning: ".join([f"{path.name} finished.", *job.run.info().get("notes", [])]))


@contextlib.contextmanager
def _workers(
    missing: list[Job], out: Path, jobs: int | None, address: str | None
) -> Iterator[tuple[Callable[[], Any], int, int]]:
    """What makes a worker, how many may work at once, and the threads that each may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if address is None:
        slots = min(jobs or 1, len(missing))
        _make_folder(out / LOGS)
        yield Worker, slots, max(1, cores // slots)
        return
    with connected(address, min(jobs or cores, len(missing))):
        import ray

        from rsq.study.remote import RayWorker, working_files

        resources = ray.cluster_resources()
        code = None if address == "local" else ray.put(working_files((job.recipe for job in missing), out))
        gpus = int("GPU" in resources and any(job.recipe.train.device != "cpu" for job in missing))
        _make_folder(out / LOGS)
        yield lambda: RayWorker(code, gpus), min(jobs or max(1, int(resources.get("CPU", 0))), len(missing)), 1


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Ctrl-C and SIGTERM raise Interrupted. The workers write their checkpoints on its way out."""
    first = 0.0

    def stop(number: int, _: object) -> None:
        nonlocal first
        if not first or time.monotonic() - first > 1:  # wrappers often pass one signal on twice
            first = time.monotonic()
            raise Interrupted("Stopped. Run the same sweep again to go on from the checkpoints.", number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    with contextlib.ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteFailed(folder, error) from None


def _log(job: Job) -> Path:
    return job.run.path.parent / LOGS / f"{job.run.path.name}.log"


def _frames(job: Job) -> int:
    return job.recipe.train.frames or 1


def _frames_so_far(job: Job) -> int:
    """Short of them all, since a run that has trained is still being scored."""
    with contextlib.suppress(InputError, LookupError):
        return min(int(job.run.metrics()[-1]["frames"]), _frames(job) - 1)
    return 0
