"""Any batch of environments as a TorchRL environment."""

from collections import deque
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from rsq.envs.base import Batch
from rsq.envs.counts import counts
from rsq.envs.seeds import Purpose, episode_seeds

RECENT_EPISODES = 200
FLAGS = ("done", "terminated", "truncated")


class Perceiver(Protocol):
    """Makes observations of readings and of their history, as a policy's inputs do."""

    def no_history(self, count: int) -> Tensor: ...

    def perceive(self, readings: Tensor, history: Tensor) -> Tensor: ...

    def remember(self, observations: Tensor, actions: Tensor) -> Tensor: ...


class BatchEnv(EnvBase):
    """Steps give `reward`, its bonus included, `cost`, the `observation`, and the number of the `episode`."""

    def __init__(self, batch: Batch, seed: int = 0, senses: Perceiver | None = None) -> None:
        count = len(batch.observations)
        super().__init__(device="cpu", batch_size=torch.Size([count]))
        self.batch, self.series, self.frames, self.started = batch, seed, 0, 0
        self._senses, self._episodes = senses, torch.arange(count)
        self._history = senses.no_history(count) if senses else torch.zeros(count, 0)
        self._summed = ["return", "cost", *counts(), "frames"]
        self._totals = np.zeros((count, len(self._summed)))
        self._recent: deque[list[float]] = deque(maxlen=max(RECENT_EPISODES, count))
        self._start(np.arange(count))  # now, so that there is something to observe
        self._keep_episodes = True
        seen = {key: Unbounded(each.shape, dtype=each.dtype) for key, each in self._observe().items()}
        self.observation_spec = Composite(seen, shape=self.batch_size)
        sums = {key: Unbounded((count, 1), dtype=torch.float64) for key in ("reward", "cost")}
        self.full_reward_spec = Composite(sums, shape=self.batch_size)
        self.action_spec = Categorical(len(batch.spaces.actions), shape=self.batch_size)
        self.done_spec = Composite({key: Categorical(2, (count, 1), dtype=torch.bool) for key in FLAGS}, shape=[count])

    def recent(self) -> dict[str, NDArray[Any]]:
        """The return, cost, counts and frames of the latest whole episodes; nothing before the first has ended."""
        return dict(zip(self._summed, np.array(self._recent).T.copy(), strict=False))

    def _observe(self) -> dict[str, Tensor]:
        readings = torch.from_numpy(self.batch.observations)
        self._seen = self._senses.perceive(readings, self._history) if self._senses else readings.clone()
        return {"observation": self._seen, "episode": self._episodes.clone()}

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
        self._totals[rows] = self._history[rows] = 0

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        step = self.batch.step(tensordict["action"].numpy())
        if self._senses:
            self._history = self._senses.remember(self._seen, tensordict["action"])
        done = step.terminated | step.truncated
        self.frames += int(step.frames.sum())
        self._totals += np.stack([step.reward, step.cost, *step.counts.values(), step.frames], -1)
        self._recent.extend(self._totals[done].tolist())
        columns = step.reward + step.bonus, step.cost, done, step.terminated, step.truncated
        tensors = (torch.from_numpy(np.ascontiguousarray(each)[:, None]) for each in columns)
        outcome = dict(zip(("reward", "cost", *FLAGS), tensors, strict=True))
        return TensorDict(self._observe() | outcome, self.batch_size, self.device)

    def _set_seed(self, seed: int | None) -> None:
        self.series, self.started, self._keep_episodes = seed or 0, 0, False

    def state_dict(self, *_: Any, **__: Any) -> dict[str, Any]:
        arrays = [torch.from_numpy(array.copy()) for array in (self._totals, *self.batch.state())]
        counted = {"frames": self.frames, "started": self.started, "recent": list(self._recent)}
        return counted | {"arrays": arrays, "episodes": self._episodes.clone(), "history": self._history.clone()}

    def load_state_dict(self, state: Any, *_: Any, **__: Any) -> None:
        """The next reset leaves alone the episodes that could be saved."""
        self.frames, self.started = state["frames"], state["started"]
        self._episodes[:], self._history[:] = state["episodes"], state["history"]
        self._recent.extend(state["recent"])
        for array, saved in zip((self._totals, *self.batch.state()), state["arrays"], strict=True):
            array[:] = saved.numpy()
        self._keep_episodes = bool(self.batch.state())
