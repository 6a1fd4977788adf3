"""The Trainer's data loader: for each round, transitions from the replay buffer as the network takes them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from rsq.losses import Penalised
from rsq.losses.base import VIOLATION
from rsq.policy.agent import Agent
from rsq.recipe.model import Train
from rsq.training.points import Points
from rsq.training.replay import ANY_WEIGHT, STATE, Replay, costs_of
from rsq.training.schedule import EPOCHS, Schedule

SMOOTHING = 0.3  # the noise of target policy smoothing, as a share of exploration's
SMOOTHING_CLIP = 3  # standard deviations
PACE_NOISE = 0.3  # of its threshold, by which an episode's spending is drawn ahead of the clock or behind it
CHUNK_ROWS, CHUNK_VALUES = 1024, 500_000  # the most that is encoded at once, so that it stays in the cache


@dataclass(eq=False)
class Sampler:
    """Iterating over it gives the samples of one epoch. Each follows from `seed` and the frame count."""

    replay: Replay
    agent: Agent
    points: Points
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
        costs = costs_of(sample)
        discount = sample["discount"] * ~sample["terminated"]  # a time limit bootstraps
        discount = discount[:, None].repeat(1, costs.shape[1])
        points = next_points = weights
        if self.agent.feedback:
            allowances, next_allowances, ends = self._ration(sample)
            points = torch.cat([weights, allowances], -1)
            next_points = torch.cat([weights, next_allowances], -1)
            costs[:, VIOLATION:] = cast(Penalised, self.agent.loss).charge(costs[:, VIOLATION:], allowances, ends)
            discount[:, VIOLATION:] = ~ends  # the excess is that of one episode, undiscounted
        columns = {
            "inputs": self._encoded(sample, "", points),
            "weight": weights,
            "action": sample["action"],
            "continuous": sample.get("continuous", torch.zeros(self.count, 0)),
            "costs": (costs / self.agent.units).float(),
            "next_inputs": self._encoded(sample, "next_", next_points),
            "smoothing": deviation * noise.clamp_(-SMOOTHING_CLIP, SMOOTHING_CLIP),
            "discount": discount.float(),
        }
        if self.agent.masked:
            allows_nothing = ~sample["next_mask"].any(-1, keepdim=True)  # as it may where an episode has ended
            columns |= {"mask": sample["mask"], "next_mask": sample["next_mask"] | allows_nothing}
        return TensorDict(columns, [self.count])

    def _relabelled(self, collected: Tensor) -> Tensor:
        """A fresh risk weight for each transition that holds for any, so that every weight learns from it."""
        fresh = self.points.weights(torch.rand(collected.shape, generator=self.replay.generator))
        return fresh.where(collected == ANY_WEIGHT, collected) if self.points.bind_multistep else fresh

    def _ration(self, sample: TensorDictBase) -> tuple[Tensor, Tensor, Tensor]:
        """Give each transition a fresh time. Returns a fresh allowance, what is left of it, and where episodes end.

        A time limit renews the allowance, and does not end the task. So a shop does not stop ordering on its last days.
        Where the task itself ends after a fixed time, that time is part of its state, and a transition keeps its own.
        """
        feedback = self.agent.feedback
        assert feedback
        costs = sample["violation_cost"].float()
        generator = self.replay.generator
        horizon = int(feedback.horizon)
        elapsed = torch.randint(horizon, (self.count, 1), generator=generator).float()
        if sample["length"][sample["terminated"]].median() == horizon:
            elapsed = sample["length"] - 1
        sample["elapsed"] = elapsed
        sample["next_elapsed"] = (elapsed + 1) % horizon
        ends = (sample["next_elapsed"] == 0) | sample["terminated"][:, None]
        thresholds = self.points.thresholds(torch.rand(costs.shape, generator=generator))
        shares = 1 - elapsed / horizon + PACE_NOISE * torch.randn(costs.shape, generator=generator)
        allowances = thresholds * shares.clamp(0, 1)
        return allowances, feedback.threshold.where(ends, (allowances - costs).relu()), ends

    def _encoded(self, sample: TensorDictBase, prefix: str, points: Tensor) -> Tensor:
        inputs = self.inputs[prefix]
        stored = {name: sample[prefix + name] for name in ("pixels", "elapsed", *STATE) if prefix + name in sample}
        size = max(1, min(CHUNK_ROWS, CHUNK_VALUES // self.agent.input_size))
        for start in range(0, self.count, size):
            rows = slice(start, start + size)
            state = {name: column[rows] for name, column in stored.items()}
            if "pixels" in state:
                state["observation"] = torch.cat([state["pixels"], state["observation"]], -1)
            state["spent"] = torch.zeros(())  # a point's threshold is here the allowance itself
            inputs[rows] = self.agent.encode(state, points[rows])
        return inputs
