"""Any batch of environments as a TorchRL environment."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from rsq.envs.base import Batch
from rsq.envs.counts import counts
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.policy.agent import Agent
from rsq.policy.feed import Feed
from rsq.verdict import keyed

RECENT_EPISODES = 200
ALL = slice(None)
FLAGS = ("done", "terminated", "truncated")


class BatchEnv(EnvBase):
    """Steps give `reward`, its bonus included, `cost`, the entries of the `agent`'s state, and the `episode`'s number.

    They take a discrete `action`, and any `continuous` one. `cost` has a column for each constraint.
    """

    def __init__(self, batch: Batch, seed: int, agent: Agent) -> None:
        keys = agent.constraints
        count = len(batch.observations)
        super().__init__(device="cpu", batch_size=torch.Size([count]))
        self.batch, self.series, self._keys = batch, seed, keys
        self.frames = self.started = 0
        self._feed = Feed(agent, batch)
        self._episodes = torch.arange(count)
        self._summed = ["return", "cost", *counts(), "frames", *(keyed("cost", key) for key in keys)]
        self._totals = np.zeros((count, len(self._summed)))
        self._recent: deque[list[float]] = deque(maxlen=max(RECENT_EPISODES, count))
        self._start(np.arange(count))  # now, so that there is something to observe
        self._keep_episodes = True
        seen = {key: Unbounded(each.shape, dtype=each.dtype) for key, each in self._observe().items()}
        self.observation_spec = Composite(seen, shape=self.batch_size)
        widths = {"reward": 1, "cost": len(keys) or 1}
        sums = {key: Unbounded((count, width), dtype=torch.float64) for key, width in widths.items()}
        self.full_reward_spec = Composite(sums, shape=self.batch_size)
        actions = batch.spaces.actions
        self.full_action_spec = Composite(
            {"action": Categorical(len(actions), shape=self.batch_size)}
            | ({"continuous": Bounded(-1, 1, (count, actions.dimensions))} if actions.dimensions else {}),
            shape=self.batch_size,
        )
        self.done_spec = Composite({key: Categorical(2, (count, 1), dtype=torch.bool) for key in FLAGS}, shape=[count])

    def recent(self) -> dict[str, NDArray[Any]]:
        """The return, cost, counts and frames of the latest whole episodes; nothing before the first has ended."""
        return dict(zip(self._summed, np.array(self._recent).T.copy(), strict=False))

    def _observe(self) -> dict[str, Tensor]:
        self._feed.agent.ranges.widen(self.batch.observations)
        self._state = self._feed.perceive(ALL)
        return {**self._state, "episode": self._episodes.clone()}

    def _reset(self, tensordict: TensorDictBase | None, **_: Any) -> TensorDictBase:
        mask = None if tensordict is None else tensordict.get("_reset", None)
        if not self._keep_episodes:
            self._start(np.arange(len(self._totals)) if mask is None else np.flatnonzero(mask.numpy()))
        self._keep_episodes = False
        return TensorDict(self._observe(), self.batch_size, self.device)

    def _start(self, rows: NDArray[Any]) -> None:
        self.batch.reset(rows, episode_seeds(Purpose.TRAINING, self.series, len(rows), self.started))
        self._episodes[rows] = self.started + torch.arange(len(rows))
        self.started += len(rows)
        self._totals[rows] = 0
        self._feed.reset(rows)
        self._feed.consult(rows)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        discrete = tensordict["action"]
        continuous = tensordict.get("continuous", torch.zeros(len(discrete), 0))
        step = self.batch.step(discrete.numpy(), continuous.numpy())
        done = step.terminated | step.truncated
        self._feed.remember(ALL, self._state, discrete, continuous)
        self._feed.note(step)
        self._feed.consult(np.flatnonzero(~done))  # where an episode has ended, the last suggestion stands
        self.frames += int(step.frames.sum())
        costs = [step.costs[key] for key in self._keys]
        self._totals += np.stack([step.reward, step.cost, *step.counts.values(), step.frames, *costs], -1)
        self._recent.extend(self._totals[done].tolist())
        columns = step.reward + step.bonus, self._feed.costs.copy(), done, step.terminated, step.truncated
        tensors = (torch.from_numpy(np.ascontiguousarray(each).reshape(len(done), -1)) for each in columns)
        outcome = dict(zip(("reward", "cost", *FLAGS), tensors, strict=True))
        return TensorDict(self._observe() | outcome, self.batch_size, self.device)

    def under_way(self) -> bool:
        """Whether an episode has taken a step and is not over."""
        return bool(self._totals[:, self._summed.index("frames")].any())

    def finish(self, policy: Callable[[TensorDictBase], TensorDictBase]) -> None:
        """Play the episode of the one copy to its end."""
        while not self._step(policy(TensorDict(self._observe(), self.batch_size)))["done"].all():
            pass

    def _set_seed(self, seed: int | None) -> None:
        self.series = seed or 0
        self.started = 0
        self._keep_episodes = False

    def state_dict(self, *_: Any, **__: Any) -> dict[str, Any]:
        arrays = [torch.from_numpy(array.copy()) for array in (self._totals, *self.batch.state())]
        counted = {"frames": self.frames, "started": self.started, "recent": list(self._recent)}
        memory = {name: entry.clone() for name, entry in self._feed.memory.items()}
        return (
            counted
            | memory
            | {"arrays": arrays, "episodes": self._episodes.clone(), "costs": self._feed.costs.tolist()}
        )

    def load_state_dict(self, state: Any, *_: Any, **__: Any) -> None:
        """The next reset leaves alone the episodes that could be saved."""
        self.frames = state["frames"]
        self.started = state["started"]
        self._episodes[:] = state["episodes"]
        self._feed.memory.write(ALL, state)
        self._feed.costs[:] = state.get("costs", 0)
        self._recent.extend(state["recent"])
        for array, saved in zip((self._totals, *self.batch.state()), state["arrays"], strict=True):
            array[:] = saved.numpy()
        self._keep_episodes = bool(self.batch.state()) and not self._feed.agent.baseline  # whose state is not saved
