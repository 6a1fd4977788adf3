"""A process that trains one run after another, so that a crash costs one run and the imports are paid for once.

Requests and replies are lines of JSON. When it is told goodbye, or its input closes because its owner was killed, the
process writes a checkpoint and ends.
"""

import contextlib
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

from rsq.errors import RsqError, say

GRACE_SECONDS = 60  # to write a last checkpoint
GOODBYE = b"null\n"
OF_ONE_RUN = ("WANDB_RUN_ID", "WANDB_SERVICE")


class Ending(NamedTuple):
    """How an attempt at a run ended: with no `error` if it finished, and `killed` if its process was lost."""

    error: str | None = None
    killed: bool = False


class Worker:
    """The owner's side. The process works in the folder `cwd`, with `variables` added to its environment.

    If it outlives its owner, it removes the owner's temporary folder `scratch`.
    """

    def __init__(self, cwd: Path | None = None, variables: Mapping[str, str] | None = None, scratch: str = "") -> None:
        given = {
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            "PYTHONPATH": os.pathsep.join(sys.path),
            **(variables or {}),
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=cwd,
            env={name: value for name, value in given.items() if name not in OF_ONE_RUN},
            start_new_session=True,  # Ctrl-C is for the owner to pass on
        )
        assert self._process.stdin and self._process.stdout
        self._requests = self._process.stdin
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_read, args=(self._process.stdout, self._replies), daemon=True).start()

    def start(self, recipe: Mapping[str, Any], folder: Path, log: Path) -> None:
        """Begin or resume the run in `folder`. All that it prints is added to `log`."""
        request = {"recipe": recipe, "folder": str(folder), "log": str(log)}
        with contextlib.suppress(OSError):  # `poll` reports a process that has died
            self._requests.write(json.dumps(request).encode() + b"\n")
            self._requests.flush()

    def poll(self) -> Ending | None:
        """None while the run goes on."""
        if not self._replies.empty():
            return Ending(**self._replies.get())
        if (code := self._process.poll()) is None:
            return None
        return Ending(f"Its process ended with {f'signal {-code}' if code < 0 else f'exit code {code}'}.", killed=True)

    def stop(self) -> None:
        """Ask for a checkpoint and an end, without waiting."""
        if not self._requests.closed:
            with contextlib.suppress(OSError), self._requests:
                self._requests.write(GOODBYE)

    def close(self) -> None:
        self.stop()
        try:
            self._process.wait(GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _read(lines: IO[bytes], messages: queue.SimpleQueue[Any]) -> None:
    with lines:
        for line in lines:
            messages.put(json.loads(line))


def serve() -> None:
    """The process's side."""
    # An environment may print or read, so the conversation moves off the standard streams.
    lines = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    # The pipes tell, where `os.getppid` cannot: they close some time before a dying owner stops being the parent.
    scratch = sys.argv[1]
    orphaned = threading.Event()

    def clean_up() -> None:
        if scratch and orphaned.is_set():
            shutil.rmtree(scratch, ignore_errors=True)

    def listen() -> None:
        while (line := lines.readline()).endswith(b"\n") and line != GOODBYE:
            requests.put(json.loads(line))
        if line != GOODBYE:
            orphaned.set()
        signal.raise_signal(signal.SIGTERM)
        requests.put(None)
        time.sleep(GRACE_SECONDS)
        clean_up()
        os._exit(1)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        try:
            threading.Thread(target=listen, daemon=True).start()
            while request := requests.get():
                replies.write(json.dumps({"error": _train(**request)}).encode() + b"\n")
        except BrokenPipeError:
            orphaned.set()
        finally:
            signal.signal(signal.SIGTERM, lambda *_: None)  # it is ending already
    if wandb := sys.modules.get("wandb"):
        with contextlib.suppress(Exception):
            wandb.teardown()  # its service writes in the run's folder until it has ended
    clean_up()


def _train(recipe: dict[str, Any], folder: str, log: str) -> str | None:
    try:
        with Path(log).open("ab") as file:
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
                os.dup2(file.fileno(), stream.fileno())

        from rsq.training import fit

        fit(recipe, out=folder, resume=True)
    except RsqError as error:
        say(f"rsq: {error}")
        return str(error)
    except Exception as error:
        traceback.print_exc()
        return f"{type(error).__name__}: {error}"
    return None
