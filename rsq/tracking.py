"""Weights & Biases as the user has set it up, without a prompt and without the power to end or hang a run."""

import contextlib
import os
import secrets
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from rsq.errors import say
from rsq.recipe.model import Wandb

PATIENCE_SECONDS = 30  # with a server that does not answer, unless W&B's own timeouts are set
WAITS = ("init_timeout", "finish_timeout")


class Tracker:
    """One W&B run, which goes on with `run_id` if given. Without a `run`, its methods do nothing.

    `mode` is online, offline or disabled. A recipe can keep a run from the network, and can never undo `wandb offline`.
    """

    def __init__(self, options: Wandb, run_id: str | None = None) -> None:
        self.options, self.mode, self.id = options, "disabled", run_id or secrets.token_hex(6)
        self.run: Any = None
        self._frames: int | None = None
        if options.mode == "disabled":
            return
        with self._guarded("could not read its settings"):
            import wandb

            # A session reads its settings once, and since then a notebook may have run `wandb offline`.
            self.settings = settings = wandb.setup().settings.model_copy(update={"silent": True})
            settings.update_from_system_settings()
            settings.update_from_env_vars(dict(os.environ))
            self.mode = {"disabled": "disabled", "offline": "offline", "dryrun": "offline"}.get(settings.mode, "online")
            self.mode = "offline" if options.mode == "offline" else self.mode
            if settings.run_id and (settings.sweep_id or not run_id):  # a sweep's agent allows no other
                self.id = settings.run_id
            if options.mode == "online" != self.mode:
                say(f"W&B is set to {self.mode}, which holds over wandb.mode=online. `wandb online` undoes that.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.finish({}, failed=True)

    def start(self, folder: Path, config: Any, name: str, tags: Sequence[str] = (), rows: Sequence[Any] = ()) -> None:
        """Begin with the `rows` so far, and files under `folder`/wandb. `name` and `tags` yield to any of the user's.

        W&B cannot add to an offline run, so its old files are dropped. Online, it ignores the rows that it has.
        """
        if self.mode == "disabled":
            return
        import wandb

        options, settings = self.options, self.settings
        for each in list(folder.glob(f"wandb/offline-run-*-{self.id}")):
            shutil.rmtree(each, ignore_errors=True)
        for mode in dict.fromkeys((self.mode, "offline")):
            with self._guarded(f"could not start {mode}"):
                if wandb.run and wandb.run.id == self.id:  # the function that an agent calls has opened it
                    self.run = wandb.run
                    break
                logged_in = mode == "online" and (
                    not wandb.run.offline if wandb.run else wandb.login(prompt=False, verify=False)
                )
                if mode == "online" and not logged_in:
                    if options.mode == "online":
                        say("W&B has no credentials, so it logs offline. Run `wandb login` to log online.")
                    continue
                waits = {key: PATIENCE_SECONDS for key in WAITS if key not in settings.model_fields_set}
                self.run = wandb.init(
                    project=options.project or settings.project or "rsq",
                    entity=options.entity or settings.entity,
                    group=options.group or settings.run_group,
                    name=options.name or settings.run_name or name,
                    tags=options.tags or settings.run_tags or tags,
                    id=self.id,
                    dir=folder,
                    config=config,
                    mode=mode,  # type: ignore[arg-type]
                    resume="allow" if mode == "online" else None,
                    reinit="create_new",
                    settings={"silent": True, "console": "off", "disable_git": True, "finish_timeout_raises": True}
                    | waits,
                )
                self.run.define_metric("*", step_metric="frames")
                if mode == "online":
                    say(f"W&B: {self.run.url}")
                break
            with contextlib.suppress(Exception):  # or the id would still be in use
                wandb.setup().assert_service().inform_finish(self.id)
        for row in rows:
            self.log(row)

    def log(self, row: Mapping[str, Any]) -> None:
        """A row without `frames` joins the one before."""
        self._frames = row.get("frames", self._frames)
        if self.run:
            with self._guarded("could not log"):
                self.run.log(dict(row), step=self._frames)

    def finish(self, summary: Mapping[str, Any], failed: bool = False) -> None:
        if not (run := self.run):
            return
        sync = f"wandb sync {shlex.quote(os.path.relpath(Path(run.dir).parent))}"
        with self._guarded(f"could not finish. To upload the rest later: {sync}"):
            self.run, offline = None, run.offline
            run.summary.update(dict(summary))
            run.finish(exit_code=int(failed))
            if offline and not failed:
                say(f"W&B is offline. To upload this run: {sync}")

    @contextlib.contextmanager
    def _guarded(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            say(f"W&B {failure}\n  {type(error).__name__}: {error}")
            self.finish({}, failed=True)
