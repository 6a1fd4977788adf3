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
from rsq.training.replay import ANY_WEIGHT, Replay, costs_of, transitions
from rsq.training.schedule import EPOCHS, Schedule
from rsq.training.weights import Weights

SINGLE = 0.5  # the share of transitions that are cut to one decision, where many weights learn
SMOOTHING = 0.3  # target policy smoothing: the noise on a target's axes, as a share of exploration's
WHOLE = 8  # one copy in so many, and so a sole one, plays every episode to its end
CHUNK, CHUNK_VALUES = 1024, 500_000  # the most observations and values that are encoded at once, within the cache
BARE = {"trust_policy": True, "track_traj_ids": False, "use_buffers": False, "auto_register_policy_transforms": False}


@dataclass(eq=False)
class Experience(Callback):
    """The Trainer's data loader, with a sample for each round, and its callback, which collects during that round.

    If `parallel`, a second thread collects. So the agent must not change until the round ends.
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
        self.actions, width, self.lent = self.agent.spaces.actions, self.agent.width, False
        # Whether a sum holds only for the weight that chose its later actions. An actor's are noisy at any weight.
        self.tied = self.weights.whole and not self.actions.axes
        self.exploration = Exploration(self.agent.greedy, self.weights, self.actions, self.schedule.copies)
        self.room = torch.empty(2, self.schedule.updates * self.train.batch, width)  # fresh memory is slow to touch
        decisions = self.schedule.copies * self.schedule.steps
        self.collector = Collector(self.env, self.exploration, frames_per_batch=decisions, **BARE)

    def close(self) -> None:
        self.worker.shutdown()

    def begin(self) -> None:
        """Collect what the first round samples."""
        if not self.schedule.frames:
            self._store(self._collect())

    def lend(self) -> None:
        """If the environment has one instance, play its episode to the end, so that others can use it for a while."""
        if self.env.batch.sole and not self.lent and self.env.under_way():
            self.exploration.start_round(0, 0, [self.env.series, self.schedule.frames, 2], persistent=False)
            frames = self.env.frames
            self.env.finish(self.exploration)
            self.env.frames = frames
        self.lent = self.env.batch.sole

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
        weights = self.weights(torch.rand(sample["weight"].shape, generator=self.replay.generator))
        if self.tied:
            weights = weights.where(sample["weight"] == ANY_WEIGHT, sample["weight"])
        rows = max(1, min(CHUNK, CHUNK_VALUES // self.agent.width))
        for room, which in zip(self.room, ("", "next_"), strict=True):
            parts = [sample[name] for name in (f"{which}pixels", f"{which}observation") if name in sample]
            for out, own, *seen in zip(*(each.split(rows) for each in (room, weights, *parts)), strict=True):
                out.copy_(self.agent.encode(torch.cat(seen, -1) if seen[1:] else seen[0], own))
        noise = torch.randn(count, self.actions.axes, generator=self.replay.generator).clamp_(-3, 3)
        columns = {
            "inputs": self.room[0],
            "weight": weights,
            "action": sample["action"],
            "axes": sample.get("axes", noise),
            "costs": (costs_of(sample) / self.agent.units).float(),
            "next_inputs": self.room[1],
            "smoothing": SMOOTHING * min(self.train.noise, self.schedule.noise()) * noise,
            "discount": (sample["discount"] * ~sample["terminated"]).float(),  # a time limit bootstraps
        }
        if self.agent.masked:  # where an episode has ended, a mask may allow nothing
            columns |= {"mask": sample["mask"], "next_mask": sample["next_mask"] | ~sample["next_mask"].any(-1, True)}
        return TensorDict(columns, [count])

    def _collect(self) -> TensorDict:
        if self.lent:
            self.collector.reset()
            self.lent = False
        holds = self.train.persistent and self.schedule.progress < self.train.explore  # later, they upset the policy
        seed = [self.env.series, self.schedule.frames, 1]
        self.exploration.start_round(self.schedule.epsilon(), self.schedule.noise(), seed, holds)
        if self.actions.axes:
            self.env.longest[np.arange(self.schedule.copies) % WHOLE > 0] = self.schedule.longest_episode()
        rollout, discount = self.collector.rollout(), self.train.gamma**self.agent.action_repeat
        single = torch.from_numpy(self.exploration.random.random(rollout.shape) < SINGLE * self.tied)
        return transitions(rollout, discount, self.schedule.multistep(), single)

    def _store(self, new: TensorDict) -> None:
        before, self.schedule.frames = self.schedule.frames, self.env.frames
        self.replay.extend(new)
        self.agent.masked.fill_(self.agent.masked or self.env.batch.masked)
        self.calibrate(new, before)

    def state_dict(self) -> dict[str, Any]:
        return {"env": self.env.state_dict(), "held": self.exploration.held, "random": torch.get_rng_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.env.load_state_dict(state["env"])
        self.collector.reset()
        self.schedule.frames = self.env.frames
        self.exploration.held[:] = state["held"]
        torch.set_rng_state(state["random"])
