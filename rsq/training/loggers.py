"""metrics.csv and W&B, as Lightning loggers. What a callback logs between two rows joins the earlier one."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger

from rsq.runs.folder import Run
from rsq.runs.tracking import Tracker
from rsq.system.patching import replaced
from rsq.training.schedule import Schedule


def _row(metrics: Mapping[str, float]) -> dict[str, float]:
    finite = {name: float(value) for name, value in metrics.items() if math.isfinite(value) and name != "epoch"}
    return {name: int(finite.pop(name)) for name in ("frames", "updates") if name in finite} | finite


def by_frames(logger: Logger, schedule: Schedule) -> AbstractContextManager[None]:
    """Within it, all that `logger` is given has the frames so far as its step. Lightning would count some in rounds."""
    log_metrics = logger.log_metrics
    return replaced(logger, "log_metrics", lambda metrics, step=None: log_metrics(metrics, schedule.frames))


class MetricsFile(Logger):
    """Unlike Lightning's CSVLogger, it replaces its file whole, and goes back to a checkpoint's rows on resuming."""

    name, version, save_dir = "lightning", "", ""  # where a ModelCheckpoint writes, unless it is told

    def __init__(self, run: Run) -> None:
        self.run, self.save_dir = run, str(run.path)
        self.rows: list[dict[str, float]] = []

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "frames" in metrics:
            self.rows.append({})
        if self.rows:
            self.rows[-1] = self.rows[-1] | _row(metrics)
            self.run.write_metrics(self.rows)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in recipe.yaml."""

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows = state["rows"]
        self.run.write_metrics(self.rows)


class Wandb(WandbLogger):
    """It is handed its run, where Lightning would take any that the process has open. A row's step is its frames."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__(experiment=tracker.run)
        self.tracker = tracker

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.tracker.log(_row(metrics))
