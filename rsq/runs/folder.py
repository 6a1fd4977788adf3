"""The run folder: its files, its format version, and who may write to it. Importing this does not import torch."""

import contextlib
import csv
import importlib.metadata
import os
import platform
import re
import secrets
import shlex
import sys
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from rsq.envs.secrecy import hidden_settings
from rsq.errors import InputError, WriteFailed
from rsq.recipe import Recipe, dump_recipe, flatten, read_yaml
from rsq.recipe.load import CONDITIONS
from rsq.recipe.presets import given_keys, settled
from rsq.recipe.upgrade import upgrade_settings
from rsq.runs.formats import FORMAT, read_score
from rsq.runs.frontier import Frontier
from rsq.runs.storage import PARTIAL, read_json, write_csv, write_json, write_text
from rsq.verdict import spell
from rsq.verdict.score import Score
from rsq.version import VERSION

LOCK = ".lock"
LIBRARIES = "torch torchrl tensordict lightning numpy numba gymnasium mujoco safety-gymnasium wandb".split()  # noqa: SIM905
INCIDENTAL: tuple[str, ...] = ("eval.", "wandb.", "env.processes", "env.worst_cost", "train.device", "train.threads")
INCIDENTAL += ("env.independent", "train.checkpoint_seconds", "train.keep_replay")
"""Recipe keys that do not decide what is learned."""
LEARNER: tuple[str, ...] = ("train.", "network.", "loss.kappa", "loss.anchor", "loss.blend", "loss.penalty")
LEARNER += ("env.count", "env.grid", "env.ordered", "env.ramps", "env.history", "env.shaping")
OF_A_RUN = ("train.frames", "train.start_from")
"""The keys that describe the learner and not the problem, and the two that describe one run of it."""


class Run:
    """A run folder. Nothing in it names its own place, so it can be moved."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.info_file = self.path / "run.json"
        self.recipe_file = self.path / "recipe.yaml"
        self.policy_file = self.path / "policy.pt"
        self.metrics_file = self.path / "metrics.csv"
        self.scores_file = self.path / "eval.json"
        self.frontier_file = self.path / "frontier.json"
        self.evidence_file = self.path / "evidence.json"
        self.checkpoints = self.path / "checkpoints"

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """An existing run, in a format that this release reads."""
        run = cls(path)
        if not run.exists():
            raise InputError(f"{path} is not a run folder: it has no run.json. Name a folder that `rsq fit` wrote.")
        version = run.info().get("format")
        if not isinstance(version, int):
            raise InputError(f"{run.info_file} is damaged: it gives no format version.")
        if version > FORMAT:
            raise InputError(
                f"{path} is in run format {version}, which is newer than this rsq reads (up to {FORMAT}). Upgrade rsq."
            )
        return run

    @classmethod
    def fresh(cls, name: str) -> Self:
        """A place under runs/ that no other run has, even one started in the same second."""
        stem = re.sub(r"[^\w.-]+", "-", name)[:60]
        return cls(Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"))

    def exists(self) -> bool:
        return self.info_file.is_file()

    def finished(self) -> bool:
        return self.exists() and self.info().get("status") == "finished"

    def has_checkpoint(self) -> bool:
        return any(self.checkpoints.glob("*.pt"))

    def info(self) -> dict[str, Any]:
        return read_json(self.info_file, dict)

    def record(self, **facts: Any) -> None:
        """Add to run.json."""
        write_json(self.info_file, {**self.info(), **facts})

    def settings(self) -> dict[str, Any]:
        """The recipe as plain data, read without importing anything that it names."""
        return upgrade_settings(read_yaml(self.recipe_file))

    def metrics(self) -> list[dict[str, float]]:
        """The rows of metrics.csv, without their empty cells."""
        if not self.metrics_file.exists():
            return []
        try:
            lines = self.metrics_file.read_text("utf-8-sig").splitlines(keepends=True)
            return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(lines)]
        except (ValueError, TypeError, csv.Error) as error:
            raise InputError(f"{self.metrics_file} is damaged: {error}.") from None

    def write_metrics(self, rows: Sequence[dict[str, float]]) -> None:
        write_csv(self.metrics_file, rows)

    def scores(self) -> list[Score]:
        """One evaluation for each environment, and for each set of other conditions on it."""
        saved = read_json(self.scores_file, list) if self.scores_file.exists() else []
        try:
            return [read_score(Score, each) for each in saved]
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self.scores_file} is damaged. Remove it, and run `rsq eval`.") from None

    def frontiers(self) -> list[Frontier]:
        """One for each environment that was measured, the latest last."""
        saved = read_json(self.frontier_file, list) if self.frontier_file.exists() else []
        try:
            return [Frontier.from_data(each) for each in saved]
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(
                f"{self.frontier_file} is damaged. Remove it, and run `rsq frontier` with --env."
            ) from None

    def frontier(self, env: str | None = None) -> Frontier:
        """The one that was measured on `env`, or else the latest."""
        if not (frontiers := self.frontiers()):
            raise self.no_frontier()
        return next((each for each in frontiers if each.env == env), frontiers[-1])

    def no_frontier(self) -> InputError:
        settings = self.settings()
        if (budget := settings.get("loss", {}).get("budget")) is None:
            cause = "it was trained without a budget. Fit a recipe that sets loss.budget, such as rho095"
        elif not flatten(settings).get("network.weighted"):
            own = spell(budget, "{:g}".format)
            cause = f"it has only its own budget of {own}, as its network learned one risk weight. Fit it anew"
        elif not self.finished():
            cause = f"it has not finished. Go on with: {self.resume_command()}"
        else:
            cause = f"its {self.frontier_file.name} is gone. Measure it with `rsq frontier` and --env"
        return InputError(f"{self.path} has no frontier: {cause}")

    def keep_frontier(self, frontier: Frontier) -> None:
        others = [each for each in self.frontiers() if each.env != frontier.env]
        write_json(self.frontier_file, [each.to_data() for each in (*others, frontier)], indent=None)

    def check_import(self, name: str, trust: bool) -> None:
        """Refuse a part that the run names as `module:name`, unless the user trusts it or imported the module."""
        module = name.rpartition(":")[0]
        if module and not trust and module not in sys.modules:
            raise InputError(
                f"{self.path} names {name!r}, and importing the module {module!r} would run its code. If you trust "
                "it, pass --trust (trust=True in Python). An environment can also be named with --env."
            )

    def check_output(self, out: Path) -> None:
        """Refuse to write a product of this run over one of its own files."""
        own = (self.info_file, self.recipe_file, self.policy_file, self.metrics_file, self.scores_file)
        others = self.frontier_file, self.evidence_file, *self.checkpoints.glob("*")
        if out.is_dir() or out.resolve() in (each.resolve() for each in (*own, *others)):
            raise InputError(f"{out} is a folder or a part of the run. Name another file to write.")

    def resume_command(self) -> str:
        return shlex.join(["rsq", "fit", str(self.recipe_file), "--out", str(self.path), "--resume"])

    def defaults(self) -> dict[str, Any]:
        """The values, by dotted key, that the run began with though it was not given them. It goes on with those."""
        if not (self.exists() and self.recipe_file.exists()):
            return {}
        values = {key: value for key, value in flatten(self.settings()).items() if not key.startswith(INCIDENTAL)}
        given = self.info().get("given")
        if not isinstance(given, list):  # before format 5 that was not recorded
            return {key: value for key, value in values.items() if key.startswith(LEARNER) and key not in OF_A_RUN}
        return {key: value for key, value in values.items() if key not in given and key.count(".") == 1}

    def left_open(self, key: str) -> bool:
        """Whether the run is known not to have been given `key`."""
        return isinstance(given := self.info().get("given"), list) and key not in given

    def check_trainable(self, recipe: Recipe, resume: bool) -> None:
        """Refuse to train `recipe` here if that would overwrite or mix anything."""
        if not self.exists():
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{self.path} is a file. Give --out a new or empty folder.")
            if any(each.name != LOCK and each.suffix != PARTIAL for each in self.path.glob("*")):
                raise InputError(f"{self.path} holds files that are not a run. Give --out a new or empty folder.")
            return
        Run.open(self.path)
        with self._lock() if (self.path / LOCK).exists() else contextlib.nullcontext():
            if not resume:
                raise InputError(f"{self.path} already holds a run. Choose another --out, or add --resume to go on.")
        saved = flatten(hidden_settings(self.settings())) if self.recipe_file.exists() else {}
        given = continued(settled(recipe), given_keys(recipe), self.defaults())
        # Any other key that was not saved is an option of a later release.
        keys = {**saved, **{key: None for key in given if saved and key.startswith(CONDITIONS)}}
        changes = [
            f"{key} was {saved.get(key, 'unset')} and is now {given.get(key, 'unset')}"
            for key in keys
            if not key.startswith(INCIDENTAL) and saved.get(key) != given.get(key)
        ]
        if changes:
            raise InputError(
                f"The recipe has changed since {self.path} began: {'; '.join(changes)}. "
                f"Choose another --out, or go on as it was with: {self.resume_command()}"
            )

    @contextlib.contextmanager
    def training(self, recipe: Recipe, resume: bool) -> Iterator[None]:
        """Create the run if it is new, and keep other processes out of it."""
        existed = self.exists()
        self.check_trainable(recipe, resume)
        with self._lock():
            if self.exists() != existed:
                raise self._in_use()
            for left_by_a_kill in (*self.path.glob(f".*{PARTIAL}"), *self.checkpoints.glob(f".*{PARTIAL}")):
                left_by_a_kill.unlink(missing_ok=True)
            if not existed:
                write_json(self.info_file, {"format": FORMAT, "status": "training", "versions": _versions()})
            elif self.info()["format"] < FORMAT:  # an earlier release could not read what is written from here on
                self.record(format=FORMAT)
            yield

    def keep_recipe(self, recipe: Recipe) -> None:
        """Save the resolved `recipe` and which of its keys were given, unless the run has begun before."""
        if not self.recipe_file.exists():
            if "given" not in self.info():
                self.record(given=sorted(given_keys(recipe)))
            write_text(self.recipe_file, dump_recipe(recipe))

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        lock = FileLock(self.path / LOCK, timeout=0)  # the system releases it if the process is killed
        try:
            lock.acquire()
        except Timeout:
            raise self._in_use() from None
        except OSError as error:
            raise WriteFailed(self.path, error) from None
        try:
            yield
        finally:
            lock.release()

    def _in_use(self) -> InputError:
        return InputError(f"Another process is already training in {self.path}. Wait for it, or choose another --out.")


def continued(values: Mapping[str, Any], given: Collection[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe's `values` as a run would take them, whose own `defaults` replace all that are not `given`."""
    return {**values, **{key: value for key, value in defaults.items() if key not in given}}


def _versions() -> dict[str, str]:
    versions = {"rsq": VERSION, "python": platform.python_version()}
    for library in LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[library] = importlib.metadata.version(library)
    return versions
