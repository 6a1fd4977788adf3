"""A TorchRL collector fills the replay buffer while the network learns."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback, Trainer
from tensordict import TensorDict
from torchrl.collectors import Collector

from rsq.losses import Penalised
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.environment import BatchEnv
from rsq.training.exploration import Exploration
from rsq.training.replay import Replay, transitions
from rsq.training.schedule import Schedule

ONE_STEP_SHARE = 0.5  # of the transitions, where multi-step returns hold for only one risk weight
COLLECTING, FINISHING = 1, 2  # streams of random numbers
BARE = {"trust_policy": True, "track_traj_ids": False, "use_buffers": False, "auto_register_policy_transforms": False}


@dataclass(eq=False)
class Collection(Callback):
    """Collects during each round, with the network of the round before, and stores the transitions as it ends.

    If `parallel`, a second thread collects. So the agent must not change until the round ends.
    """

    env: BatchEnv
    agent: Agent
    exploration: Exploration
    replay: Replay
    schedule: Schedule
    train: Train
    calibrate: Callable[[TensorDict, int], None]
    parallel: bool

    def __post_init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, initializer=torch.set_flush_denormal, initargs=(True,))
        self.lent = False
        decisions = self.schedule.num_envs * self.schedule.steps
        self.collector = Collector(self.env, self.exploration, frames_per_batch=decisions, **BARE)

    def close(self) -> None:
        self.thread.shutdown()

    def begin(self) -> None:
        """Collect what the first round samples."""
        if not self.schedule.frames:
            self._store(self._collect())

    def lend(self) -> None:
        """If the environment has one instance, play its episode to the end, so that others can use it for a while."""
        if self.env.batch.sole and not self.lent and self.env.under_way():
            self.exploration.start_round(epsilon=0, noise=0, seed=self._seed(FINISHING), persistent=False)
            frames = self.env.frames
            self.env.finish(self.exploration)
            self.env.frames = frames
        self.lent = self.env.batch.sole

    def on_train_batch_start(self, *_: Any) -> None:
        self._collected = self.thread.submit(self._collect).result if self.parallel else self._collect

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._store(self._collected())
        trainer.should_stop |= self.schedule.progress == 1

    def _collect(self) -> TensorDict:
        if self.lent:
            self.collector.reset()
            self.lent = False
        schedule = self.schedule
        exploration = self.exploration
        persistent = self.train.persistent and schedule.progress < self.train.explore
        exploration.start_round(
            schedule.epsilon(), schedule.noise(), self._seed(COLLECTING), persistent, schedule.follows()
        )
        rollout = self.collector.rollout()
        if isinstance(self.agent.loss, Penalised) and not self.agent.feedback:  # with which replay does it
            rollout["next", "cost"] = self.agent.loss.charge(rollout["next", "cost"])
        one_step_share = ONE_STEP_SHARE if exploration.points.bind_multistep else 0
        one_step = torch.from_numpy(exploration.random.random(rollout.shape) < one_step_share)
        discount = self.train.gamma**self.agent.action_repeat
        return transitions(rollout, discount, schedule.multistep(), one_step)

    def _store(self, new: TensorDict) -> None:
        before = self.schedule.frames
        self.schedule.frames = self.env.frames
        self.replay.extend(new)
        self.agent.masked.fill_(self.agent.masked or self.env.batch.masked)
        self.calibrate(new, before)

    def _seed(self, stream: int) -> list[int]:
        """It follows from the frame count, so there is no generator to save."""
        return [self.env.series, self.schedule.frames, stream]

    def state_dict(self) -> dict[str, Any]:
        return {"env": self.env.state_dict(), "held": self.exploration.held, "random": torch.get_rng_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.env.load_state_dict(state["env"])
        self.collector.reset()
        self.schedule.frames = self.env.frames
        self.exploration.held[:] = state["held"]
        torch.set_rng_state(state["random"])
