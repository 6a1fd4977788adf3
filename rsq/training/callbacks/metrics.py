"""What is logged beside the learner's own metrics, when the loggers get a row, and the progress bar."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from rsq.console.digits import number
from rsq.envs.counts import counts
from rsq.errors import InputError
from rsq.registry import suggest
from rsq.training.schedule import Schedule
from rsq.verdict.measures import CVAR95

LATE = {"episode", "validation"}  # the metrics under these names begin after the first epochs


def log(module: LightningModule, metrics: Mapping[str, Any]) -> None:
    """In double precision: Lightning's own float32 cannot count past 16.7 million frames."""
    exact = {name: torch.tensor(float(value), dtype=torch.float64) for name, value in metrics.items()}
    module.log_dict(exact, on_step=True, on_epoch=False)


class Metrics(Callback):
    """The first round, and the last of each epoch, make a row. It holds no clock time, so a seed repeats it exactly."""

    def __init__(self, schedule: Schedule, episodes: Callable[[], dict[str, Any]], show: Callable[..., Any]) -> None:
        self.schedule = schedule
        self.episodes = episodes
        self.show = show
        self.detail = ""

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        self.epoch = self.schedule.epoch() if module.updates else -1

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        trainer.log_every_n_steps = int(self.schedule.epoch() > self.epoch)  # zero sends the loggers nothing
        if trainer.log_every_n_steps:
            module.log_round()
            row: dict[str, Any] = {"step": self.schedule.frames, "frames": self.schedule.frames}
            if episodes := self.episodes():
                row |= {f"episode/{name}": column.mean() for name, column in episodes.items()}
                row["episode/cost_cvar95"] = CVAR95.of(episodes["cost"])
            log(module, row)
            logged = {name.removeprefix("episode/"): float(value) for name, value in trainer.callback_metrics.items()}
            shown = ["return", *(name for name in counts() if logged.get(name)), "cost", "weight"]
            self.detail = "  ".join(f"{name} {number(logged[name])}" for name in shown if name in logged)
        self.show(self.schedule.frames, self.detail)


class Patience(Callback):
    """Lets `EarlyStopping` wait for a metric that begins late, where it would take that for a mistyped name.

    A `ModelCheckpoint` waits likewise. With a mistyped name it would never save, so that is an error.
    """

    def __init__(self, callbacks: list[Callback]) -> None:
        self.monitored = [each.monitor for each in callbacks if isinstance(each, ModelCheckpoint) and each.monitor]
        self.strict = [each for each in callbacks if isinstance(each, EarlyStopping) and each.strict]

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        awaited = LATE - {name.partition("/")[0] for name in trainer.callback_metrics}
        for each in self.strict:
            each.strict = each.monitor.partition("/")[0] not in awaited
        for name in self.monitored:
            if name not in trainer.callback_metrics and name.partition("/")[0] not in awaited:
                raise InputError(
                    f"ModelCheckpoint monitors {name!r}, which is not logged. {suggest(name, trainer.callback_metrics)}"
                )

    def teardown(self, *_: Any, **__: Any) -> None:
        for each in self.strict:
            each.strict = True

    on_exception = teardown
