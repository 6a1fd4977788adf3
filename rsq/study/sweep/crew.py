"""Hand a sweep's runs to workers, show their progress, and try again those whose worker is killed."""

import contextlib
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rsq.console.progress import progress
from rsq.envs import Gym
from rsq.errors import InputError, say
from rsq.study.sweep.plan import Job
from rsq.study.sweep.worker import Ending

ATTEMPTS = 3  # at a run whose worker is killed
POLL_SECONDS = 0.25
LOGS = "logs"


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
            with progress("Sweep", sum(map(_frames, self.jobs))) as show:
                while self.waiting or self.busy:
                    self._assign()
                    time.sleep(POLL_SECONDS)
                    self._collect()
                    done = sum(map(_frames, self.ended)) + sum(map(_frames_so_far, self.busy.values()))
                    show(done, f"{len(self.ended)} of {len(self.jobs)} runs, {len(self.errors)} failed")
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
            recipe = job.recipe.model_dump(mode="json", exclude_unset=True)
            recipe["train"]["threads"] = min(job.recipe.train.threads, self.threads)
            try:
                if isinstance(env := job.recipe.env, Gym):  # with its secrets, which reach no file on the way
                    recipe["env"]["kwargs"] = env.arguments()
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


def _log(job: Job) -> Path:
    return job.run.path.parent / LOGS / f"{job.run.path.name}.log"


def _frames(job: Job) -> int:
    return job.recipe.train.frames or 1


def _frames_so_far(job: Job) -> int:
    """Short of them all, since a run that has trained is still being scored."""
    with contextlib.suppress(InputError, LookupError):
        return min(int(job.run.metrics()[-1]["frames"]), _frames(job) - 1)
    return 0
