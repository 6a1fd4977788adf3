"""The Trainer's data loader: for each round, transitions from the replay buffer as the network takes them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.replay import ANY_WEIGHT, Replay, costs_of
from rsq.training.schedule import EPOCHS, Schedule
from rsq.training.weights import RiskWeights

SMOOTHING = 0.3  # the noise of target policy smoothing, as a share of exploration's
SMOOTHING_CLIP = 3  # standard deviations
CHUNK_ROWS, CHUNK_VALUES = 1024, 500_000  # the most that is encoded at once, so that it stays in the cache


@dataclass(eq=False)
class Sampler:
    """Iterating over it gives the samples of one epoch. Each follows from `seed` and the frame count."""

    replay: Replay
    agent: Agent
    weights: RiskWeights
    schedule: Schedule
    train: Train
    seed: int

    def __post_init__(self) -> None:
        self.count = self.schedule.updates * self.train.batch
        shape = self.count, self.agent.input_size
        self.inputs = {"": torch.empty(shape), "next_": torch.empty(shape)}  # reused: fresh memory is slow to touch

    def __len__(self) -> int:
        """The most rounds in an epoch. Given a length, Lightning does not fetch a round ahead."""
        return math.ceil(self.schedule.total / EPOCHS / (self.schedule.num_envs * self.schedule.steps))

    def __iter__(self) -> Iterator[TensorDict]:
        epoch = self.schedule.epoch()
        while self.schedule.epoch() == epoch:
            yield self.sample()

    def sample(self) -> TensorDict:
        """The transitions for one round's gradient steps, with costs in the network's units."""
        seed = np.random.SeedSequence([self.seed, self.schedule.frames]).generate_state(1, np.uint64)
        sample = self.replay.sample(self.count, int(seed[0]))
        weights = self._relabelled(sample["weight"])
        noise = torch.randn(self.count, self.agent.spaces.actions.dimensions, generator=self.replay.generator)
        deviation = SMOOTHING * min(self.train.noise, self.schedule.noise())
        columns = {
            "inputs": self._encoded(sample, "", weights),
            "weight": weights,
            "action": sample["action"],
            "continuous": sample.get("continuous", torch.zeros(self.count, 0)),
            "costs": (costs_of(sample) / self.agent.units).float(),
            "next_inputs": self._encoded(sample, "next_", weights),
            "smoothing": deviation * noise.clamp_(-SMOOTHING_CLIP, SMOOTHING_CLIP),
            "discount": (sample["discount"] * ~sample["terminated"]).float(),  # a time limit bootstraps
        }
        if self.agent.masked:
            allows_nothing = ~sample["next_mask"].any(-1, keepdim=True)  # as it may where an episode has ended
            columns |= {"mask": sample["mask"], "next_mask": sample["next_mask"] | allows_nothing}
        return TensorDict(columns, [self.count])

    def _relabelled(self, collected: Tensor) -> Tensor:
        """A fresh risk weight for each transition that holds for any, so that every weight learns from it."""
        fresh = self.weights(torch.rand(collected.shape, generator=self.replay.generator))
        return fresh.where(collected == ANY_WEIGHT, collected) if self.weights.bind_multistep else fresh

    def _encoded(self, sample: TensorDictBase, prefix: str, weights: Tensor) -> Tensor:
        inputs = self.inputs[prefix]
        parts = [sample[name] for name in (f"{prefix}pixels", f"{prefix}observation") if name in sample]
        size = max(1, min(CHUNK_ROWS, CHUNK_VALUES // self.agent.input_size))
        for start in range(0, self.count, size):
            rows = slice(start, start + size)
            observations = torch.cat([part[rows] for part in parts], -1) if parts[1:] else parts[0][rows]
            inputs[rows] = self.agent.encode(observations, weights[rows])
        return inputs
