"""The range of each reading in training, and which of an observation's lie far outside it."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.envs.spaces import Spaces

MARGIN = 0.25  # of a reading's range, to each side
ROUNDING = 1e-5  # of its size, for one that never changed


class Ranges:
    """`low` and `high` [values] of the flat observations. Only real values count: no pixel, and no category."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        self.low = np.full(spaces.observation_size, np.inf)
        self.high = np.full(spaces.observation_size, -np.inf)

    @property
    def known(self) -> bool:
        """Runs from before rsq 0.8 did not record them."""
        return bool((self.low <= self.high).all())

    def widen(self, observations: NDArray[Any]) -> None:
        np.minimum(self.low, observations.min(0), out=self.low)
        np.maximum(self.high, observations.max(0), out=self.high)

    def limits(self) -> Tensor:
        """[2, values], beyond which a reading is unfamiliar."""
        leaves = self.spaces.leaves
        counts = np.repeat([not (leaf.image or leaf.categories) for leaf in leaves], [leaf.size for leaf in leaves])
        counts[list(self.spaces.unused)] = False
        margin = MARGIN * (self.high - self.low) + ROUNDING * np.maximum(abs(self.low), abs(self.high))
        margin[~counts] = np.inf
        return torch.from_numpy(np.stack([self.low - margin, self.high + margin]))

    def state_dict(self) -> dict[str, Tensor]:
        return {"low": torch.tensor(self.low), "high": torch.tensor(self.high)}

    def load_state_dict(self, state: dict[str, Tensor] | None) -> None:
        if state:
            self.low[:] = state["low"].numpy()
            self.high[:] = state["high"].numpy()


def unfamiliar(observations: Tensor, limits: Tensor) -> Tensor:
    """Flags [batch, values]. A NaN is unfamiliar too."""
    return ~((observations >= limits[0]) & (observations <= limits[1]))
