"""One fit: its parts built from the recipe, run by Lightning's Trainer, saved and restored together."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rsq.errors import InputError
from rsq.losses import Penalised
from rsq.policy import load_agent
from rsq.policy.agent import Agent
from rsq.recipe import Recipe
from rsq.run import Run
from rsq.tracking import Tracker
from rsq.training.checkpoints import Checkpoints, Stopped
from rsq.training.experience import Experience
from rsq.training.learner import Learner
from rsq.training.metrics import Metrics
from rsq.training.schedule import Schedule
from rsq.training.steering import Ramp, Steering


class Training:
    """Building it checks the recipe against the environment and the machine, and writes nothing."""

    def __init__(self, recipe: Recipe, run: Run, stack: contextlib.ExitStack) -> None:
        self.recipe, self.run, self.tracker = recipe, run, Tracker()
        stack.enter_context(_quiet_libraries())
        self.device = _device(recipe.train.device)
        schedule, env, loss = Schedule.of(recipe), recipe.env, recipe.loss
        torch.manual_seed(recipe.seed)
        batch = stack.enter_context(contextlib.closing(env.make(schedule.copies, recipe.train.threads)))
        self.agent = Agent(batch.spaces, env.features, env.action_repeat, recipe.network, loss, recipe.estimator)
        if env.features != "goal":
            self.agent.network.ignore(env.blank_readings)
        if recipe.train.start_from and not run.has_checkpoint():
            _start_from(recipe.train.start_from, self.agent)
        self.experience = stack.enter_context(contextlib.closing(Experience(schedule, self.agent, batch)))
        self.learner = Learner(self.experience, self.device)
        self.checkpoints = Checkpoints(run, recipe.train.checkpoint_seconds, self.save, self._policy, self._position)
        self.ramp = Ramp(self.experience, loss.weight if isinstance(loss, Penalised) else 0.0)
        self.steering = None
        if isinstance(loss, Penalised) and loss.budget is not None:
            self.ramp.weight = float(self.agent.weight) or loss.weight
            self.steering = Steering(self.ramp, loss, stack, self.checkpoints.pause)
        self.metrics = Metrics(run, self.learner, self.steering, self.tracker)

    def run_rounds(self) -> None:
        """Train until the frames are spent. Raises Stopped after a signal."""
        if self.steering:
            self.steering.check_if_due()  # a checkpoint may have been written in the middle of one
        with self.metrics.progress:
            trainer = Trainer(
                accelerator=self.device.type,
                devices=[self.device.index] if self.device.index is not None else 1,
                max_epochs=1,
                callbacks=[each for each in (self.ramp, self.metrics, self.steering, self.checkpoints) if each],
                plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            try:
                trainer.fit(self.learner, self.experience)
            except SIGTERMException:  # Lightning saw the signal first
                self.checkpoints.write()
                raise Stopped from None
        if self.steering:
            self.steering.check_if_due()  # if the first round spent all the frames

    def save(self) -> dict[str, Any]:
        return {
            "agent": dict(self.agent.state_dict()),
            "weight": self.ramp.weight,
            "rows": self.metrics.rows,
            **{name: part.save() for name, part in self._parts().items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.agent.load_state_dict(state["agent"])
        self.ramp.weight, self.metrics.rows = state["weight"], state["rows"]
        for name, part in self._parts().items():
            part.restore(state[name])

    def _parts(self) -> dict[str, Any]:
        steering = {"steering": self.steering} if self.steering else {}
        return {"learner": self.learner, "experience": self.experience, **steering}

    def _policy(self) -> dict[str, Any]:
        return (self.steering.best_agent() if self.steering else self.agent).to_data()

    def _position(self) -> tuple[int, int]:
        return self.experience.env.frames, len(self.steering.candidates) if self.steering else 0


def _start_from(folder: str, agent: Agent) -> None:
    try:
        source = load_agent(Run.open(folder))
    except InputError as error:
        raise InputError(f"train.start_from: {error}") from None
    any_robot = agent.inputs.features == "goal" and len(source.spaces.actions) == len(agent.spaces.actions)
    needs = {
        "observations and actions": any_robot or source.spaces.matches(agent.spaces),
        "env.features": source.inputs.features == agent.inputs.features,
        "network": source.options == agent.options,
        "kind of loss": source.network.shape == agent.network.shape,
    }
    if differing := [name for name, same in needs.items() if not same]:
        raise InputError(f"train.start_from: {folder} differs from this recipe in its {' and '.join(differing)}.")
    agent.load_state_dict(source.state_dict())


def _device(name: str) -> torch.device:
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    device = torch.device(next(kind for kind in counts if counts[kind]) if name == "auto" else name)
    if (device.index or 0) >= counts[device.type]:
        raise InputError(f"train.device: torch finds no {name} on this machine. Use cpu or auto.")
    return device


@contextlib.contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Lightning's hints about hardware, data loaders and services do not apply, and TorchRL logs to standard output."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in map(logging.getLogger, ("lightning.pytorch", "torchrl")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
