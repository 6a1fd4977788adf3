"""The user's controller that a policy was started from. Its action is one of the policy's inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rsq.envs.actions import Actions
from rsq.envs.controllers import Controller, Controllers
from rsq.envs.spaces import Spaces
from rsq.errors import ControllerFailed

SAME = 1e-5  # the most by which a continuous action from -1 to 1 may differ, as on another processor


class Baseline(nn.Module):
    """Turns the controller's actions, its *suggestions*, into inputs. If the agent `defers`, it takes them as they are.

    `record` is what a run keeps of the controller: its `name`, and `episodes` in which it acted. By those, rsq
    recognises the `controller` that a user supplies later.
    """

    def __init__(self, record: dict[str, Any], actions: Actions) -> None:
        super().__init__()
        self.record = record
        self.name: str = record["name"]
        self.controller: Controller | None = None
        self.listed = len(actions) if len(actions) > 1 else 0
        self.size = self.listed + actions.dimensions + (actions.table.shape[1] if self.listed else 0)
        spread = np.ptp(actions.table, axis=0).clip(min=1e-30)
        self.entries = nn.Buffer(
            torch.tensor(4 * (actions.table - actions.table.mean(0)) / spread).float(), persistent=False
        )
        self.defers = False

    def forward(self, suggestions: Tensor) -> Tensor:
        """Inputs [batch, size]: the discrete action as a one-hot vector and by its values, and last the continuous."""
        if not self.listed:
            return suggestions[:, 1:]
        one_hot = (suggestions[:, :1] == torch.arange(self.listed)).float()
        return torch.cat([one_hot, one_hot @ self.entries, suggestions[:, 1:]], -1)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.defers)

    def set_extra_state(self, defers: Tensor) -> None:
        self.defers = bool(defers)


def acts_as_recorded(controller: Controller, record: dict[str, Any], spaces: Spaces, keys: tuple[str, ...]) -> bool:
    """The episodes are played side by side, so a controller that mixes theirs up fails too."""
    episodes = [{name: column.numpy() for name, column in each.items()} for each in record["episodes"]]
    controllers = Controllers(controller, spaces, len(episodes), keys)
    try:
        controllers.reset(range(len(episodes)))
        for step in range(max(len(each["actions"]) for each in episodes)):
            rows = [row for row, each in enumerate(episodes) if step < len(each["actions"])]
            now = {name: np.stack([each[name][step % len(each[name])] for each in episodes]) for name in episodes[0]}
            masks = now["masks"] if np.any(now.get("masked")) else None
            actions = controllers.act(rows, now["observations"], masks, now["costs"])
            if not np.allclose(actions, now["actions"][rows], rtol=0, atol=SAME):
                return False
    except ControllerFailed:
        return False
    return True
