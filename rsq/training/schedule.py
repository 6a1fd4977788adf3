"""How a recipe's frames are divided into rounds, and what changes as they pass."""

import math
from dataclasses import dataclass

from rsq.recipe import Recipe

ROUND_UPDATES = 32  # enough to hide the overheads of TorchRL and Lightning
LEAST_ROUNDS = 100
FRAMES_PER_COPY = 2000  # no more copies than can each play a few episodes
FINAL_RATE = 0.02  # of the learning rate


@dataclass(frozen=True)
class Schedule:
    """In a round, `copies` environments each take `steps` decisions, and the network `updates` gradient steps."""

    recipe: Recipe
    frames: int
    copies: int
    steps: int
    updates: int

    @classmethod
    def of(cls, recipe: Recipe) -> "Schedule":
        train, env = recipe.train, recipe.env
        assert train.frames and train.frames_per_update
        updates = max(1, min(ROUND_UPDATES, train.frames // train.frames_per_update // LEAST_ROUNDS))
        decisions = math.ceil(min(updates * train.frames_per_update, train.frames) / env.action_repeat)
        least_steps = 3 * train.multistep - 2  # a round's end cuts the last multi-step sums short
        most = max(1, min(env.count, train.frames // FRAMES_PER_COPY, decisions // least_steps))
        copies = next(count for count in range(most, 0, -1) if decisions % count <= decisions / 100)
        steps = decisions // copies
        updates = max(1, round(copies * steps * env.action_repeat / train.frames_per_update))
        return cls(recipe, train.frames, copies, steps, updates)

    def epsilon(self, progress: float) -> float:
        train = self.recipe.train
        return train.epsilon_start + (train.epsilon_end - train.epsilon_start) * _rise(progress, train.explore)

    def learning_rate(self, progress: float) -> float:
        train = self.recipe.train
        return train.learning_rate * max(FINAL_RATE, _rise(1 - progress, train.decay))

    def ramp(self, progress: float) -> float:
        """The share of the risk weight that applies."""
        return _rise(progress, self.recipe.train.ramp)


def _rise(progress: float, length: float) -> float:
    return min(1.0, progress / length) if length else 1.0
