"""The learner's data: a TorchRL collector fills the replay buffer, and each round samples it."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule, TensorDictSequential
from torchrl.collectors import Collector

from rsq.envs import Gym
from rsq.envs.base import Batch
from rsq.envs.torchrl import BatchEnv
from rsq.losses.base import VIOLATION
from rsq.policy.agent import Agent
from rsq.policy.geometry import true_detours
from rsq.training.exploration import Exploration
from rsq.training.replay import Replay, check_memory, cost_units, transitions
from rsq.training.schedule import Schedule

# Inputs and costs are scaled by what was seen in these opening shares of training. Then the network can settle.
CALIBRATE_INPUTS, CALIBRATE_COSTS = 0.5, 0.15
CALIBRATION_SAMPLE = 20_000


class Experience:
    """Iterates over the rounds that are left, giving each one's sample in the network's units."""

    def __init__(self, schedule: Schedule, agent: Agent, batch: Batch) -> None:
        recipe = schedule.recipe
        self.schedule, self.agent, self.train = schedule, agent, recipe.train
        self.discount = recipe.train.gamma**recipe.env.action_repeat
        per_round = schedule.copies * schedule.steps
        capacity = max(per_round, min(recipe.train.buffer, schedule.frames + per_round))
        check_memory(agent.inputs, capacity, schedule.updates * recipe.train.batch)
        self.replay = Replay(capacity)
        self.violations = 0
        self.shaped = recipe.train.shaping > 0 and recipe.env.features == "goal" and not isinstance(recipe.env, Gym)
        self.env = BatchEnv(batch, recipe.seed, self._observe)
        self.exploration = Exploration(self.env.action_spec, recipe.train.persistent)
        act = TensorDictModule(lambda seen: (agent.greedy(seen),) * 2, ["observation"], ["greedy", "action"])
        self.collector = Collector(
            self.env,
            TensorDictSequential(act, self.exploration),
            frames_per_batch=per_round,
            track_traj_ids=False,
            use_buffers=False,
            auto_register_policy_transforms=False,
        )
        self.parallel = recipe.env.thread_safe and recipe.train.threads > 1
        self.worker = ThreadPoolExecutor(1, initializer=torch.set_flush_denormal, initargs=(True,))

    @property
    def progress(self) -> float:
        return min(1.0, self.env.frames / self.schedule.frames)

    def __len__(self) -> int:
        """The most rounds that can be left. Given a length, Lightning does not fetch a round ahead."""
        return max(1, math.ceil(self.schedule.frames / (self.schedule.copies * self.schedule.steps)))

    def __iter__(self) -> Iterator[TensorDict]:
        if not self.env.frames:
            self._store(self._collect())
        while self.progress < 1:
            yield self.sample()

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Collect the next round during the block, on another core if allowed. The agent must not change meanwhile."""
        pending = self.worker.submit(self._collect) if self.parallel else None
        yield
        self._store(pending.result() if pending else self._collect())

    def _observe(self, batch: Batch) -> dict[str, torch.Tensor]:
        seen = {"observation": self.agent.inputs.perceive(torch.from_numpy(batch.observations))}
        return seen | {"detour": torch.tensor(true_detours(batch.scenes()))[:, None]} if self.shaped else seen

    def _collect(self) -> TensorDict:
        self.exploration.start_round(self.schedule.epsilon(self.progress))
        rollout = self.collector.rollout()
        if self.shaped:
            # Reward progress along the route, and not in a straight line. A new goal is no setback.
            added = (rollout["next", "detour"] - rollout["detour"]) * (rollout["next", "goals"] == 0)
            rollout["next", "reward"] -= self.train.shaping * added
        return transitions(rollout, self.discount, self.train.multistep)

    def _store(self, new: TensorDict) -> None:
        first, had_violations = not len(self.replay.buffer), self.violations > 0
        self.replay.extend(new)
        self.violations += int(new["violation_cost"].count_nonzero())
        if self.train.start_from:
            return
        if first or self.progress < CALIBRATE_INPUTS:
            self.agent.inputs.calibrate(new["observation"])
        if self.train.scale_costs and (first or self.progress < CALIBRATE_COSTS):
            units = cost_units(self.replay.costs(CALIBRATION_SAMPLE))
            self.agent.units.copy_(units.where(units > 0, self.agent.units))
        elif self.train.scale_costs and self.violations and not had_violations:
            self.agent.units[VIOLATION] = new["violation_cost"].max()

    def sample(self) -> TensorDict:
        """The transitions for one round's gradient steps."""
        count = self.schedule.updates * self.train.batch
        # Seeded by the frame count, so that it has no state to save.
        seed = np.random.SeedSequence([self.schedule.recipe.seed, self.env.frames]).generate_state(1, np.uint64)
        sample = self.replay.sample(count, int(seed[0]))
        costs = torch.stack([sample["stage_cost"], sample["violation_cost"]], -1)
        columns = {
            "inputs": self.agent.inputs(sample["observation"]),
            "action": sample["action"],
            "costs": (costs / self.agent.units).float(),
            "next_inputs": self.agent.inputs(sample["next_observation"]),
            "discount": (sample["discount"] * ~sample["terminated"]).float(),  # a time limit bootstraps
        }
        return TensorDict(columns, [count])

    def save(self) -> dict[str, Any]:
        state = {"env": self.env.save(), "random": torch.get_rng_state(), "violations": self.violations}
        return {**state, "replay": self.replay.save()}

    def restore(self, state: dict[str, Any]) -> None:
        self.env.restore(state["env"])
        self.collector.reset()
        self.replay.restore(state["replay"])
        self.violations = state["violations"]
        torch.set_rng_state(state["random"])

    def close(self) -> None:
        self.worker.shutdown()
