"""The run folder: its files, its format version, and who may write to it. Importing this does not import torch."""

import contextlib
import csv
import importlib.metadata
import json
import os
import platform
import re
import secrets
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

import rsq
from rsq.envs.defaults import GRID, Traits
from rsq.errors import InputError, WriteFailed
from rsq.frontier import Frontier
from rsq.legacy import CHANGED_DEFAULTS, FORMAT, upgrade_score, upgrade_settings
from rsq.recipe import Recipe, dump_recipe, flatten, read_yaml
from rsq.secrecy import hidden_settings
from rsq.storage import PARTIAL, read_json, write_csv, write_json, write_text
from rsq.verdict import spell

LOCK = ".lock"
LIBRARIES = "torch torchrl tensordict lightning numpy numba gymnasium mujoco safety-gymnasium wandb".split()  # noqa: SIM905
INCIDENTAL: tuple[str, ...] = ("eval.", "wandb.", "env.processes", "env.worst_cost", "train.device", "train.threads")
INCIDENTAL += ("env.independent", "train.checkpoint_seconds", "train.keep_replay")
"""Recipe keys that do not decide what is learned."""
SHAPE: tuple[str, ...] = ("env.grid", "env.ramps", "env.history", "network.name", "network.hidden", "network.quantiles")
SHAPE += ("network.dueling", "network.weighted", "network.critics", "network.channels")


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

    def scores(self) -> list[dict[str, Any]]:
        """One evaluation for each environment, and for each set of other conditions on it."""
        saved = read_json(self.scores_file, list) if self.scores_file.exists() else []
        try:
            return [upgrade_score(each) for each in saved]
        except (LookupError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self.scores_file} is damaged. Remove it, and run `rsq eval`.") from None

    def frontiers(self) -> list[Frontier]:
        """One for each environment that was measured, the latest last."""
        saved = read_json(self.frontier_file, list) if self.frontier_file.exists() else []
        try:
            return [Frontier.from_data(each | {"points": [*map(upgrade_score, each["points"])]}) for each in saved]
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
        write_json(self.frontier_file, [vars(each) for each in (*others, frontier)], indent=None)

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

    def is_older(self) -> bool:
        """Whether another release began it."""
        return (
            self.recipe_file.exists() and Run.open(self.path).info().get("versions", {}).get("rsq") != rsq.__version__
        )

    def traits(self) -> Traits | None:
        """What the fit found of its environment as it began, if it has."""
        if not self.exists():
            return None
        if "traits" not in (info := self.info()):
            return Traits() if self.is_older() else None
        try:
            return Traits(**info["traits"])
        except TypeError:
            raise InputError(f"{self.info_file} is damaged: its traits are not those that rsq writes.") from None

    def adopt(self, recipe: Recipe) -> Recipe:
        """`recipe`, with the values that this run needs for the keys that it leaves at their defaults.

        A run goes on with the defaults that it began with, and one that starts from another takes its network's shape.
        """
        if not (self.exists() and self.recipe_file.exists()):
            return shaped(recipe)
        keys = CHANGED_DEFAULTS if self.is_older() else SHAPE if recipe.train.start_from else ()
        recipe = recipe.falling_back_on(self.settings(), keys) if keys else recipe
        return recipe.suited_to(self.traits() or Traits())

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
        given = flatten(recipe.model_dump(mode="json"))
        # Any other key that was not saved is an option of a later release.
        keys = {**saved, **{key: None for key in given if saved and key.startswith("env.kwargs.")}}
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
    def training(self, recipe: Recipe, resume: bool, traits: Traits | None = None) -> Iterator[None]:
        """Create the run if it is new, and keep other processes out of it."""
        existed, suiting = self.exists(), traits is not None and self.traits() is None
        self.check_trainable(recipe.suited_to(Traits()) if suiting else recipe, resume)
        with self._lock():
            if self.exists() != existed:
                raise self._in_use()
            for left_by_a_kill in (*self.path.glob(f".*{PARTIAL}"), *self.checkpoints.glob(f".*{PARTIAL}")):
                left_by_a_kill.unlink(missing_ok=True)
            if not existed:
                write_json(self.info_file, {"format": FORMAT, "status": "training", "versions": _versions()})
            elif self.info()["format"] < FORMAT:  # an earlier release could not read what is written from here on
                self.record(format=FORMAT)
            if suiting or not self.recipe_file.exists():
                write_text(self.recipe_file, dump_recipe(recipe))
            if traits and suiting:
                self.record(traits=traits._asdict())
            yield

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


def shaped(recipe: Recipe) -> Recipe:
    """With the shape of the network that it starts from, if any. A folder that is no run is refused later."""
    source = Run(recipe.train.start_from or "")
    found = recipe.train.start_from and source.exists() and source.recipe_file.exists()
    if not found:
        return recipe
    settings = source.settings()
    return recipe.falling_back_on(settings | {"env": {"grid": GRID, **settings.get("env", {})}}, SHAPE)


def where(score: dict[str, Any]) -> str:
    """Its environment and conditions, as one text."""
    return json.dumps([score["env"], score.get("conditions") or {}], sort_keys=True)


def _versions() -> dict[str, str]:
    versions = {"rsq": rsq.__version__, "python": platform.python_version()}
    for library in LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[library] = importlib.metadata.version(library)
    return versions
