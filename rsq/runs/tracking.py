"""Weights & Biases as the user has set it up, without a prompt and without the power to end or hang a run."""

import atexit
import contextlib
import os
import secrets
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rsq.envs.counts import counts
from rsq.errors import say
from rsq.recipe.model import Wandb

QUIET = {"silent": True, "console": "off", "disable_git": True, "finish_timeout_raises": True}
WAITS = {"init_timeout": 30, "finish_timeout": 30}  # seconds, unless the user has set them


class Tracker:
    """One W&B run, which goes on with `run_id` if given. Without a `run`, its methods do nothing.

    `mode` is online, offline or disabled. A recipe can keep a run from the network, and can never undo `wandb offline`.
    """

    def __init__(self, options: Wandb, run_id: str | None = None) -> None:
        self.options = options
        self.mode = "disabled"
        self.id = run_id or secrets.token_hex(6)
        self.run: Any = None
        self.frames: int | None = None
        if options.mode == "disabled":
            return
        with self._guarded("could not read its settings"):
            import wandb

            # A session reads its settings once, and since then a notebook may have run `wandb offline`.
            self.settings = settings = wandb.setup().settings.model_copy(update={"silent": True})
            settings.update_from_system_settings()
            settings.update_from_env_vars(dict(os.environ))
            mode = "offline" if options.mode == "offline" else settings.mode.replace("dryrun", "offline")
            self.mode = mode if mode in ("offline", "disabled") else "online"
            if settings.run_id and (settings.sweep_id or not run_id):  # a sweep's agent allows no other
                self.id = settings.run_id

    def start(self, folder: Path, config: Any, name: str, tags: Sequence[str] = (), rows: Sequence[Any] = ()) -> None:
        """Begin with the `rows` so far, and files under `folder`/wandb. `name` and `tags` yield to any of the user's.

        W&B cannot add to an offline run, so its old files are dropped. Online, it ignores the rows that it has.
        """
        if self.mode != "disabled":
            for each in list(folder.glob(f"wandb/offline-run-*-{self.id}")):
                shutil.rmtree(each, ignore_errors=True)
        # W&B's service keeps the working folder that it began in, so the path has to be absolute.
        for mode in {"online": ["online", "offline"], "offline": ["offline"], "disabled": []}[self.mode]:
            with self._guarded(f"could not start {mode}"):
                self.run = self.run or self._open(mode, name, tags, dir=folder.resolve(), config=config)
        if self.run and not self.run.offline:
            say(f"W&B: {self.run.url}")
        elif self.options.mode == "online":
            say("W&B is not online. That takes `wandb login`, `wandb online` and a server that answers.")
        for row in rows:
            self.log(row)

    def _open(self, mode: Any, name: str, tags: Sequence[str], **given: Any) -> Any:
        import wandb

        options = self.options
        settings = self.settings
        theirs = wandb.run
        if theirs and theirs.id == self.id:  # the function that a sweep's agent calls has opened it
            return theirs
        if mode == "online" and not (theirs.url if theirs else wandb.login(prompt=False, verify=False)):
            return None
        try:
            run = wandb.init(
                project=options.project or settings.project or "rsq",
                entity=options.entity or settings.entity,
                group=options.group or settings.run_group,
                name=options.name or settings.run_name or name,
                tags=options.tags or settings.run_tags or tags,
                id=self.id,
                mode=mode,
                resume="allow" if mode == "online" else None,
                reinit="create_new",
                settings=QUIET | {key: wait for key, wait in WAITS.items() if key not in settings.model_fields_set},
                **given,
            )
        except wandb.Error:
            wandb.setup().assert_service().inform_finish(self.id)  # or the id would still be in use
            raise
        atexit.unregister(_tear_down)
        atexit.register(_tear_down)  # after W&B's own hook, and so called before it
        run.define_metric("*", step_metric="frames")
        return run

    def log(self, row: Mapping[str, Any]) -> None:
        """A row without `frames` joins the one before. W&B draws no panel for a count while it is zero."""
        self.frames = row.get("frames", self.frames)
        if self.run:
            with self._guarded("could not log"):
                for name in (name for name in row if name.partition("/")[2] in counts()):
                    self.run.define_metric(name, step_metric="frames", hidden=not row[name], overwrite=True)
                self.run.log(dict(row), step=self.frames)

    def chart(self, name: str, rows: Sequence[Mapping[str, Any]], x: str, y: str) -> None:
        """Log `rows` as a table, with a chart of two of its columns."""
        if self.run:
            import wandb

            with self._guarded("could not log"):
                table = wandb.Table(list(rows[0]), [list(row.values()) for row in rows])
                if self.run.offline:  # or W&B would make it an artifact, outside the folder that may be moved
                    table.bind_to_run(self.run, f"{name}_table", self.frames or 0)
                self.run.log({name: wandb.plot.scatter(table, x, y, title=name)}, step=self.frames)

    def finish(self, summary: Mapping[str, Any], failed: bool = False) -> None:
        run, self.run = self.run, None
        if run:
            import wandb

            sync = f"wandb sync {shlex.quote(str(_nearby(Path(run.dir).parent)))}"
            offline = run.offline
            with self._guarded(f"could not upload all of this run. To send the rest: {sync}"):
                run.summary.update(dict(summary))
                if run is not wandb.run:  # which is the user's to finish
                    run.finish(exit_code=int(failed))
                if offline and not failed:
                    say(f"W&B is offline. To upload this run: {sync}")

    @contextlib.contextmanager
    def _guarded(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            say(f"W&B {failure}\n  {type(error).__name__}: {error}".partition("\nwhile retrying")[0])
            self.finish({}, failed=True)


def _nearby(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _tear_down() -> None:
    """W&B's own hook raises if a script ends in `sys.exit(False)`. It is left to end a run that is still open."""
    import wandb

    if wandb.setup().most_recent_active_run is None:
        wandb.teardown()
