"""Lightning's Trainer as rsq runs it: in one process, quietly, and with nothing that was not asked for."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, WeightAveraging
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from rsq.errors import InputError
from rsq.training.schedule import EPOCHS

IRRELEVANT = (
    ".*(GPU|TPU|MPS) available but not used",
    ".*number of training batches .* is smaller than the logging interval",
    r".*module\(s\) in eval mode",  # the target network
    r".*isinstance\(treespec, LeafSpec\)",
)


def make_trainer(device: torch.device, callbacks: list[Callback], loggers: list[Logger]) -> Trainer:
    return Trainer(
        accelerator=device.type,
        devices=[device.index] if device.index is not None else 1,
        max_epochs=EPOCHS,
        callbacks=callbacks,
        logger=loggers,
        plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
        enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
        enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
        enable_model_summary=False,
    )


def listed(given: Any, kind: type) -> list[Any]:
    """A user's callbacks or loggers, of which there may be one or none."""
    every = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if wrong := [each for each in every if not isinstance(each, kind)]:
        raise InputError(f"{wrong[0]!r} is not an instance of a {kind.__name__} from lightning.pytorch.")
    return every


def check_callbacks(callbacks: list[Callback], round_steps: int, resuming: bool) -> None:
    """Refuse one of Lightning's callbacks that would silently do something else than its docs say."""
    for each in callbacks:
        if isinstance(each, WeightAveraging) and resuming:
            raise InputError(
                f"{type(each).__name__} cannot join a resumed run, whose checkpoint does not hold the average. "
                "Resume without it, or start a new run with train.start_from."
            )
        if not isinstance(each, ModelCheckpoint):
            continue
        if each._train_time_interval is not None or each._every_n_train_steps % round_steps:
            raise InputError(
                f"ModelCheckpoint can save only between rounds, which here take {round_steps} gradient steps, and "
                "never on a clock. Give every_n_epochs, or every_n_train_steps as a multiple of that. An epoch is "
                "a hundredth of the fit."
            )


def find_device(name: str) -> torch.device:
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0  # which counts one whose driver is too old
    counts = {"cuda": gpus, "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    device = torch.device(next(kind for kind in counts if counts[kind]) if name == "auto" else name)
    if (device.index or 0) >= counts[device.type]:
        raise InputError(f"train.device: torch finds no {name} on this machine. Use cpu or auto.")
    return device


@contextlib.contextmanager
def quiet_libraries() -> Iterator[None]:
    """Lightning's hints about hardware, data loaders and services do not apply, and TorchRL logs to standard output."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        for message in IRRELEVANT:
            warnings.filterwarnings("ignore", message, module="lightning")
        for logger in map(logging.getLogger, ("lightning.pytorch.utilities.rank_zero", "torchrl")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
