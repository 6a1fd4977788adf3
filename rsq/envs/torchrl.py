"""Any batch of environments as a TorchRL environment."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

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
from rsq.verdict import keyed

RECENT_EPISODES = 200
FLAGS = ("done", "terminated", "truncated")


class Perceiver(Protocol):
    """Makes observations of readings and of their history, as a policy's inputs do."""

    def no_history(self, count: int) -> Tensor: ...

    def perceive(self, readings: Tensor, history: Tensor) -> Tensor: ...

    def remember(self, observations: Tensor, choices: Tensor, axes: Tensor) -> Tensor: ...


class BatchEnv(EnvBase):
    """Steps give `reward`, its bonus included, `cost`, the `observation`, any `mask`, and the `episode`'s number.

    They take a choice as `action`, and `axes` if there are any. `cost` has a column for each of several `keys`.
    An episode is truncated once it has the frames that `longest` [count] allows its copy.
    """

    def __init__(self, batch: Batch, seed: int = 0, senses: Perceiver | None = None, keys: Sequence[str] = ()) -> None:
        count = len(batch.observations)
        super().__init__(device="cpu", batch_size=torch.Size([count]))
        self.batch, self.series, self.frames, self.started = batch, seed, 0, 0
        self._senses, self._keys, self._episodes = senses, keys, torch.arange(count)
        self._history = senses.no_history(count) if senses else torch.zeros(count, 0)
        self._summed = ["return", "cost", *counts(), "frames", *(keyed("cost", key) for key in keys)]
        self._totals = np.zeros((count, len(self._summed)))
        self.longest = np.full(count, np.inf)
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
            | ({"axes": Bounded(-1, 1, (count, actions.axes))} if actions.axes else {}),
            shape=self.batch_size,
        )
        self.done_spec = Composite({key: Categorical(2, (count, 1), dtype=torch.bool) for key in FLAGS}, shape=[count])

    def recent(self) -> dict[str, NDArray[Any]]:
        """The return, cost, counts and frames of the latest whole episodes; nothing before the first has ended."""
        return dict(zip(self._summed, np.array(self._recent).T.copy(), strict=False))

    def _observe(self) -> dict[str, Tensor]:
        readings = torch.from_numpy(self.batch.observations)
        self._seen = self._senses.perceive(readings, self._history) if self._senses else readings.clone()
        masks = {} if self.batch.masks is None else {"mask": torch.tensor(self.batch.masks)}
        return {"observation": self._seen, "episode": self._episodes.clone(), **masks}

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
        choices = tensordict["action"]
        axes = tensordict.get("axes", torch.zeros(len(choices), 0))
        step = self.batch.step(choices.numpy(), axes.numpy())
        if self._senses:
            self._history = self._senses.remember(self._seen, choices, axes)
        whole = step.terminated | step.truncated
        self.frames += int(step.frames.sum())
        costs = [step.costs[key] for key in self._keys]
        self._totals += np.stack([step.reward, step.cost, *step.counts.values(), step.frames, *costs], -1)
        self._recent.extend(self._totals[whole].tolist())
        truncated = step.truncated | (self._totals[:, self._summed.index("frames")] >= self.longest)
        done = step.terminated | truncated
        columns = step.reward + step.bonus, np.stack(costs or [step.cost], -1), done, step.terminated, truncated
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
