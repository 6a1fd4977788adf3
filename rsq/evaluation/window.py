"""Validation on episodes that are far longer than the fit itself. Played whole, they would take nearly all its time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsq.evaluation.episodes import Episodes

LONG = 10_000  # steps. An episode that is no longer is always played whole
FEW = 10  # episodes. So is one of which the fit has the frames for so many
LEAST_STEPS, SHARE = 250, 0.02  # of a window, and of the fit's frames


@dataclass(frozen=True)
class Window:
    """For a fit of so many `frames`, on episodes with a time `limit`. `has_seen_an_end` asks training if any ended."""

    frames: int = 0
    limit: int | None = None
    has_seen_an_end: Callable[[], object] = bool

    @property
    def steps(self) -> int | None:
        """Those of an episode that are played, or None for all."""
        if not self.limit or self.limit <= max(LONG, self.frames / FEW) or self.has_seen_an_end():
            return None
        return max(LEAST_STEPS, round(SHARE * self.frames))

    def scaled_up(self, episodes: Episodes) -> Episodes:
        """With the return and costs that they would have, if they went on alike until the time limit."""
        if not (self.steps and self.limit):
            return episodes
        times = np.where(episodes["frames"] >= self.steps, self.limit / episodes["frames"], 1)
        sums = [name for name in episodes if name.partition(".")[0] in ("return", "cost")]
        return episodes | {name: times * episodes[name] for name in sums}


WHOLE = Window()
