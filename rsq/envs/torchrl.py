"""Any batch of environments as a TorchRL environment."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import Categorical, Composite, Unbounded
from torchrl.envs import EnvBase

from rsq.envs.base import Batch
from rsq.envs.seeds import Purpose, episode_seeds

RECENT_EPISODES = 200


def _readings(batch: Batch) -> dict[str, Tensor]:
    return {"observation": torch.tensor(batch.observations)}


class BatchEnv(EnvBase):
    """Steps give `reward`, `cost` and `goals`, and the tensors that `observe` makes of the batch: by default, a copy of
    its readings as `observation`.

    It counts `frames`, and keeps the (return, cost, goals, frames) of its `recent` episodes.
    """

    def __init__(self, batch: Batch, seed: int = 0, observe: Callable[[Batch], dict[str, Tensor]] = _readings) -> None:
        count = len(batch.observations)
        super().__init__(device="cpu", batch_size=torch.Size([count]))
        self.batch, self.series, self.observe = batch, seed, observe
        self.frames, self.started = 0, 0
        self.totals = np.zeros((count, 4))
        self.recent: deque[list[float]] = deque(maxlen=max(RECENT_EPISODES, count))
        self._start(np.arange(count))  # now, so that there is something to observe
        self._keep_episodes = True
        seen = {key: Unbounded(each.shape, dtype=each.dtype) for key, each in observe(batch).items()}
        self.observation_spec = Composite(seen, shape=self.batch_size)
        sums = {key: Unbounded((count, 1), dtype=torch.float64) for key in ("reward", "cost", "goals")}
        self.full_reward_spec = Composite(sums, shape=self.batch_size)
        self.action_spec = Categorical(len(batch.spaces.actions), shape=self.batch_size)
        flags = {key: Categorical(2, (count, 1), dtype=torch.bool) for key in ("done", "terminated", "truncated")}
        self.done_spec = Composite(flags, shape=self.batch_size)

    def _reset(self, tensordict: TensorDictBase | None, **_: Any) -> TensorDictBase:
        mask = None if tensordict is None else tensordict.get("_reset", None)
        rows = np.arange(len(self.totals)) if mask is None else np.flatnonzero(mask.numpy())
        if not self._keep_episodes:
            self._start(rows)
        self._keep_episodes = False
        return TensorDict(self.observe(self.batch), self.batch_size, self.device)

    def _start(self, rows: NDArray[Any]) -> None:
        self.batch.reset(rows, episode_seeds(Purpose.TRAINING, self.series, len(rows), self.started))
        self.started += len(rows)
        self.totals[rows] = 0

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        step = self.batch.step(tensordict["action"].numpy())
        done = step.terminated | step.truncated
        self.frames += int(step.frames.sum())
        self.totals += np.stack([step.reward, step.cost, step.goals, step.frames], -1)
        self.recent.extend(self.totals[done].tolist())
        columns = {name: column for name, column in step._asdict().items() if name != "frames"} | {"done": done}
        tensors = {name: torch.from_numpy(np.ascontiguousarray(each)[:, None]) for name, each in columns.items()}
        return TensorDict({**self.observe(self.batch), **tensors}, self.batch_size, self.device)

    def _set_seed(self, seed: int | None) -> None:
        self.series, self.started, self._keep_episodes = seed or 0, 0, False

    def save(self) -> dict[str, Any]:
        arrays = [torch.from_numpy(array.copy()) for array in (self.totals, *self.batch.state())]
        return {"frames": self.frames, "started": self.started, "recent": list(self.recent), "arrays": arrays}

    def restore(self, state: dict[str, Any]) -> None:
        """Take back what `save` gave. The next reset leaves alone the episodes that could be saved."""
        self.frames, self.started = state["frames"], state["started"]
        self.recent.extend(state["recent"])
        for array, saved in zip((self.totals, *self.batch.state()), state["arrays"], strict=True):
            array[:] = saved.numpy()
        self._keep_episodes = bool(self.batch.state())
