"""The learner's data: a TorchRL collector fills the replay buffer, and each round samples it."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from tensordict import TensorDict
from torchrl.collectors import Collector

from rsq.envs.torchrl import BatchEnv
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.exploration import Exploration
from rsq.training.replay import ANY_WEIGHT, Replay, transitions
from rsq.training.schedule import EPOCHS, Schedule
from rsq.training.weights import Weights

SINGLE = 0.5  # the share of transitions that are cut to one decision, where many weights learn
CHUNK = 1024  # observations that are encoded at once, within the cache
BARE = {"trust_policy": True, "track_traj_ids": False, "use_buffers": False, "auto_register_policy_transforms": False}


@dataclass(eq=False)
class Experience(Callback):
    """The Trainer's data loader, with a sample for each round, and its callback, which collects during that round.

    If `parallel`, it collects on another thread, so the agent must not change until the round ends.
    """

    env: BatchEnv
    agent: Agent
    replay: Replay
    schedule: Schedule
    train: Train
    calibrate: Callable[[TensorDict, int], None]
    weights: Weights
    parallel: bool

    def __post_init__(self) -> None:
        self.worker = ThreadPoolExecutor(1, initializer=torch.set_flush_denormal, initargs=(True,))
        actions, width = len(self.agent.spaces.actions), self.agent.inputs.size + self.agent.weighted
        self.exploration = Exploration(self.agent.greedy, self.weights, actions, self.schedule.copies)
        self.room = torch.empty(2, self.schedule.updates * self.train.batch, width)  # fresh memory is slow to touch
        decisions = self.schedule.copies * self.schedule.steps
        self.collector = Collector(self.env, self.exploration, frames_per_batch=decisions, **BARE)

    def close(self) -> None:
        self.worker.shutdown()

    def begin(self) -> None:
        """Collect what the first round samples."""
        if not self.schedule.frames:
            self._store(self._collect())

    def __len__(self) -> int:
        """The most rounds in an epoch. Given a length, Lightning does not fetch a round ahead."""
        return math.ceil(self.schedule.total / EPOCHS / (self.schedule.copies * self.schedule.steps))

    def __iter__(self) -> Iterator[TensorDict]:
        epoch = self.schedule.epoch()
        while self.schedule.epoch() == epoch:
            yield self.sample()

    def on_train_batch_start(self, *_: Any) -> None:
        self._collected = self.worker.submit(self._collect).result if self.parallel else self._collect

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._store(self._collected())
        trainer.should_stop |= self.schedule.progress == 1

    def sample(self) -> TensorDict:
        """The transitions for one round's gradient steps, in the network's units."""
        count = self.schedule.updates * self.train.batch
        # Seeded by the frame count, so that it has no state to save.
        seed = np.random.SeedSequence([self.env.series, self.schedule.frames]).generate_state(1, np.uint64)
        sample = self.replay.sample(count, int(seed[0]))
        costs = torch.stack([sample["stage_cost"], sample["violation_cost"]], -1)
        weights = self.weights(torch.rand(count, generator=self.replay.generator))
        if self.weights.whole:
            weights = weights.where(sample["weight"] == ANY_WEIGHT, sample["weight"])
        for room, observations in zip(self.room, (sample["observation"], sample["next_observation"]), strict=True):
            for out, *chunk in zip(*(each.split(CHUNK) for each in (room, observations, weights)), strict=True):
                out.copy_(self.agent.encode(*chunk))
        columns = {
            "inputs": self.room[0],
            "weight": weights,
            "action": sample["action"],
            "costs": (costs / self.agent.units).float(),
            "next_inputs": self.room[1],
            "discount": (sample["discount"] * ~sample["terminated"]).float(),  # a time limit bootstraps
        }
        return TensorDict(columns, [count])

    def _collect(self) -> TensorDict:
        holds = self.train.persistent and self.schedule.progress < self.train.explore  # later, they upset the policy
        self.exploration.start_round(self.schedule.epsilon(), [self.env.series, self.schedule.frames, 1], holds)
        rollout, discount = self.collector.rollout(), self.train.gamma**self.agent.action_repeat
        single = torch.from_numpy(self.exploration.random.random(rollout.shape) < SINGLE * self.weights.whole)
        return transitions(rollout, discount, self.train.multistep, single)

    def _store(self, new: TensorDict) -> None:
        before, self.schedule.frames = self.schedule.frames, self.env.frames
        self.replay.extend(new)
        self.calibrate(new, before)

    def state_dict(self) -> dict[str, Any]:
        return {"env": self.env.state_dict(), "held": self.exploration.held, "random": torch.get_rng_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.env.load_state_dict(state["env"])
        self.collector.reset()
        self.schedule.frames = self.env.frames
        self.exploration.held[:] = state["held"]
        torch.set_rng_state(state["random"])
