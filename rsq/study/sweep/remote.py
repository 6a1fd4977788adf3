"""A worker on Ray. It trains in a scratch folder, and the files travel through Ray, so no disk need be shared."""

import contextlib
import os
import shutil
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import ray

from rsq.errors import InputError
from rsq.recipe import Recipe, load_recipe
from rsq.recipe.build import merged
from rsq.recipe.model import PARTS, Wandb
from rsq.recipe.presets import filled
from rsq.runs.folder import Run
from rsq.runs.storage import replacing
from rsq.runs.tracking import Tracker
from rsq.study.sweep.worker import GRACE_SECONDS, Ending, Worker

MOST_BYTES = 100_000_000  # of a working folder
FORWARDED = ("base_url", "project", "entity")  # of W&B's settings, and never a credential

Files = dict[str, bytes | None]
"""Contents by relative path; None for a file that is gone."""


class News(NamedTuple):
    """What has changed on the far side since it was last asked."""

    files: Files
    log: bytes
    ending: Ending | None
    defaults: Mapping[str, Any] | None = None
    """Those that the run began with, which may depend on an environment that only the far side can build."""


class RayWorker:
    """A `Worker` in a Ray actor, whose run is mirrored here as it trains.

    `code` is Ray's reference to the `working_files`, or None to work in this very folder.
    """

    def __init__(self, code: Any, gpus: int, variables: dict[str, str]) -> None:
        actor: Any = ray.remote(num_cpus=1, num_gpus=gpus)(FarSide)
        self._actor = actor.remote(code, Path.cwd(), sys.path, variables)
        self._lock = contextlib.ExitStack()
        self._news: Any = None
        self._answered = False

    def start(self, recipe: Mapping[str, Any], folder: Path, log: Path) -> None:
        self._run = Run(folder)
        self._log = log
        self._recipe = load_recipe(recipe)
        begun = self._run.exists() and "wandb_id" in self._run.info()  # or else run.json is the far side's to write
        files = _read(folder, _stamps(folder) if begun else ())
        start_from = self._recipe.train.start_from
        source = _read(Path(start_from), ("run.json", "recipe.yaml", "policy.pt")) if start_from else {}
        self._lock.enter_context(self._run.training(self._recipe, resume=True))
        if begun:  # the far side gets no recipe.yaml to read the run's defaults from
            recipe = merged(filled(self._recipe, self._run.defaults()).model_dump(mode="json"), dict(recipe))
        self._news = self._actor.start.remote(recipe, str(folder), files, source)

    def poll(self) -> Ending | None:
        if not ray.wait([self._news], timeout=0)[0]:
            return None
        try:
            news = ray.get(self._news)
            self._answered = True
        except ray.exceptions.RayError as error:
            cause = textwrap.shorten(str(error).strip().rpartition("\n")[2], 160)
            news = News({}, f"{error}\n".encode(), Ending(f"Ray lost its worker: {cause}", killed=True))
        if news.defaults is not None:
            self._run.keep_recipe(filled(self._recipe, news.defaults))
        _write(self._run.path, news.files)
        with self._log.open("ab") as file:
            file.write(news.log)
        self._news = None if news.ending else self._actor.news.remote()
        if news.ending:
            self._lock.close()
        return news.ending

    def stop(self) -> None:
        self._actor.stop.remote()

    def close(self) -> None:
        """Bring back the last checkpoint of a run that is under way. An actor that never began has none."""
        with self._lock, contextlib.ExitStack() as stack:
            stack.callback(ray.kill, self._actor)
            if self._answered:
                self.stop()
                deadline = time.monotonic() + GRACE_SECONDS
                while self._news is not None and not self.poll() and time.monotonic() < deadline:
                    time.sleep(0.1)
                ray.wait([self._actor.close.remote()], timeout=GRACE_SECONDS)


class FarSide:
    """The actor. `origin` and `path` are the working folder and the module path of the sweep's own process."""

    def __init__(self, code: Files | None, origin: Path, path: list[str], variables: dict[str, str]) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="rsq-"))
        self.run = Run(self.scratch / "run")
        self.log = self.scratch / "log"
        self.source = self.scratch / "start_from"
        cwd = origin
        if code is not None:
            cwd = self.scratch / "code"
            cwd.mkdir()
            _write(cwd, code)
            path = [str(cwd) if code and each == str(origin) else each for each in sys.path]
        self.worker = Worker(cwd, {**variables, "PYTHONPATH": os.pathsep.join(path)}, str(self.scratch))

    def start(self, recipe: dict[str, Any], home: str, files: Files, source: Files) -> News:
        shutil.rmtree(self.run.path, ignore_errors=True)
        _write(self.run.path, files)
        _write(self.source, source)
        self.log.write_bytes(b"")
        self.home = home
        self.sent = _stamps(self.run.path)
        self.logged = 0
        if source:
            recipe["train"]["start_from"] = str(self.source)
        self.worker.start(recipe, self.run.path, self.log)
        return self.news()

    def news(self) -> News:
        ending = self.worker.poll()
        stamps = _stamps(self.run.path)
        changed = [name for name in {**stamps, **self.sent} if stamps.get(name) != self.sent.get(name)]
        files = _read(self.run.path, (name for name in changed if ending or not name.startswith("wandb/")))
        if not ending and self.run.finished():  # at home, it counts as finished only once all of it has arrived
            files = {}
        defaults = self.run.defaults() if "run.json" in files and self.run.recipe_file.exists() else None
        self.sent |= {name: stamps.get(name) for name in files}
        with self.log.open("rb") as file:
            file.seek(self.logged)
            log, self.logged = file.read(), file.tell()
        if ending and ending.error:
            ending = ending._replace(error=ending.error.replace(str(self.run.path), self.home))
        return News(files, log.replace(os.fsencode(self.run.path), os.fsencode(self.home)), ending, defaults)

    def stop(self) -> None:
        self.worker.stop()

    def close(self) -> None:
        self.worker.close()
        shutil.rmtree(self.scratch, ignore_errors=True)


def wandb_variables(recipes: list[Recipe]) -> dict[str, str]:
    """What makes another machine follow W&B's settings on this one, such as `wandb offline`."""
    if all(each.wandb.mode == "disabled" for each in recipes) or (tracker := Tracker(Wandb())).mode == "disabled":
        return {"WANDB_MODE": "disabled"}
    settings = tracker.settings.model_dump(include=set(FORWARDED), exclude_unset=True, exclude_none=True)
    variables = {f"WANDB_{key.upper()}": value for key, value in settings.items()}
    variables |= {name: os.environ[name] for name in ("WANDB_TAGS", "WANDB_ERROR_REPORTING") if name in os.environ}
    return variables | ({"WANDB_MODE": "offline"} if tracker.mode == "offline" else {})


def working_files(recipes: list[Recipe], out: Path) -> Files:
    """The working folder if `recipes` name a module in it, and otherwise nothing.

    Hidden files, runs and virtual environments stay behind.
    """
    parts = {getattr(getattr(each, section), kind.key) for each in recipes for section, kind in PARTS.items()}
    parts |= {name for each in recipes for name in (each.eval.env, each.env.features, each.train.baseline)}
    modules = {name.partition(":")[0].partition(".")[0] for name in parts if name and ":" in name}
    files: list[Path] = []
    if any(Path(module).is_dir() or Path(f"{module}.py").is_file() for module in modules):
        for parent, folders, names in os.walk("."):
            folders[:] = [name for name in folders if _is_code(Path(parent, name), out)]
            files += [Path(parent, name) for name in names if name[0] != "." and Path(parent, name).is_file()]
    if sum(file.stat().st_size for file in files) > MOST_BYTES:
        raise InputError(
            f"The recipes name a module in {Path.cwd()}, which holds over {MOST_BYTES // 10**6} MB to send to Ray. "
            "Sweep from a smaller folder, or install the module on the cluster and sweep from elsewhere."
        )
    return _read(Path(), (file.as_posix() for file in files))


def _is_code(folder: Path, out: Path) -> bool:
    generated = folder.name in ("__pycache__", "wandb") or Run(folder).exists() or (folder / "pyvenv.cfg").exists()
    return not (folder.name[0] == "." or generated or folder.resolve() == out.resolve())


def _stamps(folder: Path) -> dict[str, Any]:
    """A mark that changes with each file of a run. Each side keeps its own recipe.yaml and hidden files."""
    stamps = {}
    for path in folder.rglob("[!.]*"):
        with contextlib.suppress(FileNotFoundError):  # an old checkpoint has just been removed
            if path.is_file() and not path.is_symlink() and path != Run(folder).recipe_file:
                status = path.stat()
                stamps[path.relative_to(folder).as_posix()] = status.st_mtime_ns, status.st_size, status.st_ino
    return stamps


def _read(folder: Path, names: Iterable[str]) -> Files:
    files: Files = dict.fromkeys(names)
    for name in files:
        with contextlib.suppress(FileNotFoundError):
            files[name] = (folder / name).read_bytes()
    return files


def _write(folder: Path, files: Files) -> None:
    """New files come before old ones go, and run.json last of them, so that an interruption leaves a true run."""
    for name, content in sorted(files.items(), key=lambda file: (file[1] is None, file[0] == "run.json")):
        if content is not None:
            with replacing(folder / name) as file:
                file.write(content)
            continue
        (folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            os.removedirs((folder / name).parent)  # as far as they are empty
