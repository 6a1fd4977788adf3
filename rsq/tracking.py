"""Weights & Biases, without a prompt and without the power to end a run."""

import contextlib
import netrc
import os
import shlex
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from rsq.errors import say
from rsq.recipe.model import Wandb

INIT_SECONDS = 30


class Tracker:
    """One W&B run. Before `start`, when disabled, and after a failure, its methods do nothing."""

    def __init__(self) -> None:
        self._run: Any = None

    def start(self, options: Wandb, folder: Path, config: Mapping[str, Any], run_id: str | None = None) -> None:
        """Begin the run, or go on with it. Its files go under `folder`/wandb.

        W&B cannot add to an offline run, so its old files are dropped, and the caller logs every row again. Online,
        W&B keeps the rows that it has and ignores their repeats.
        """
        mode = mode_of(options)
        if mode == "disabled":
            return
        for each in list(folder.glob("wandb/offline-run-*")):
            if run_id and each.name.endswith(f"-{run_id}"):
                shutil.rmtree(each, ignore_errors=True)
        for attempt in dict.fromkeys((mode, "offline")):
            with self._guarded(f"could not start {attempt}"):
                import wandb

                self._run = wandb.init(
                    **options.model_dump(exclude={"mode", "name"}),
                    name=options.name or folder.resolve().name,
                    id=run_id,
                    dir=folder,
                    config=dict(config),
                    mode=attempt,  # type: ignore[arg-type]
                    resume="allow" if run_id and attempt == "online" else None,
                    reinit="create_new",
                    settings=wandb.Settings(silent=True, console="off", disable_git=True, init_timeout=INIT_SECONDS),
                )
                self._run.define_metric("*", step_metric="frames")
                if attempt == "online":
                    say(f"W&B: {self._run.url}")
                return

    def log(self, row: Mapping[str, Any]) -> None:
        if self._run:
            with self._guarded("could not log"):
                self._run.log(dict(row), step=row.get("frames"), commit=True)

    def summarise(self, figures: Mapping[str, Any]) -> None:
        if self._run:
            with self._guarded("could not take the summary"):
                self._run.summary.update(dict(figures))

    def finish(self, failed: bool = False) -> None:
        run, self._run = self._run, None
        if run:
            with self._guarded("could not finish"):
                offline, place = run.offline, os.path.relpath(Path(run.dir).parent)
                run.finish(exit_code=int(failed))
                if offline and not failed:
                    say(f"W&B is offline. To upload this run: wandb sync {shlex.quote(place)}")

    @contextlib.contextmanager
    def _guarded(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            say(f"W&B {failure}, and rsq goes on without that: {type(error).__name__}: {error}")
            run, self._run = self._run, None
            with contextlib.suppress(Exception):
                run.finish(exit_code=1)


def mode_of(options: Wandb) -> str:
    """Online, offline or disabled. Without credentials it is never online, since W&B would ask for them."""
    mode = os.environ.get("WANDB_MODE", "").lower() if options.mode == "auto" else options.mode
    if mode in ("disabled", "offline", "dryrun"):
        return mode.replace("dryrun", "offline")
    if _has_credentials():
        return "online"
    if mode == "online":
        say("W&B has no credentials, so it logs offline. Run `wandb login` to log online.")
    return "offline"


def _has_credentials() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for name in (os.environ.get("NETRC"), "~/.netrc", "~/_netrc"):
        with contextlib.suppress(OSError, RuntimeError, netrc.NetrcParseError):
            if name and host in netrc.netrc(Path(name).expanduser()).hosts:
                return True
    return False
