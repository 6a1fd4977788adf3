"""Train the product of recipes and overrides, in local processes or on Ray."""

import contextlib
import functools
import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rsq.errors import InputError, Interrupted, WriteFailed, say
from rsq.study.sweep.cluster import connected
from rsq.study.sweep.crew import LOGS, Crew
from rsq.study.sweep.plan import Job, plan
from rsq.study.sweep.preflight import check_environments, check_sources
from rsq.study.sweep.worker import Worker
from rsq.system.cpu import cores
from rsq.system.signals import on_stop_signal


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
        with _workers(missing, out, jobs, ray) as (hire, slots, threads), on_stop_signal(_stop):
            say(f"Training {len(missing)} of {len(planned)} runs, {slots} at a time. Their output is in {out / LOGS}")
            errors = Crew(missing, hire, slots, threads).work()
        if any(out.glob("*/wandb/offline-run-*")):
            say(f"W&B is offline. To upload these runs: wandb sync {shlex.quote(str(out))}/*/wandb/offline-run-*")
    else:
        say(f"Every run in {out} has already finished.")
    return [Outcome(job.run.path, errors.get(job.run.path)) for job in planned]


@contextlib.contextmanager
def _workers(
    missing: list[Job], out: Path, jobs: int | None, address: str | None
) -> Iterator[tuple[Callable[[], Any], int, int]]:
    """What makes a worker, how many may work at once, and the threads that each may use."""
    if address is None:
        slots = min(jobs or 1, len(missing))
        _make_folder(out / LOGS)
        yield Worker, slots, max(1, cores() // slots)
        return
    with connected(address, min(jobs or cores(), len(missing))):
        import ray

        from rsq.study.sweep.remote import RayWorker, wandb_variables, working_files

        resources = ray.cluster_resources()
        recipes = [job.recipe for job in missing]
        code = None if address == "local" else ray.put(working_files(recipes, out))
        gpus = int("GPU" in resources and any(each.train.device != "cpu" for each in recipes))
        _make_folder(out / LOGS)
        hire = functools.partial(RayWorker, code, gpus, wandb_variables(recipes))
        yield hire, min(jobs or max(1, int(resources.get("CPU", 0))), len(missing)), 1


def _stop(signal_number: int) -> None:
    """The workers write their checkpoints on the exception's way out."""
    raise Interrupted("Stopped. Run the same sweep again to go on from the checkpoints.", signal_number)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteFailed(folder, error) from None
