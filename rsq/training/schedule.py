"""How a fit's frames are divided into rounds and epochs, and what changes as they pass."""

import math

from rsq.envs.defaults import Traits
from rsq.recipe.model import Train

EPOCHS = 100
ROUND_UPDATES, ROUND_ROWS = 32, 12_288  # enough to hide the overheads of TorchRL and Lightning
ROUND_PIXELS = 25_000_000  # in a round's sample, each of which takes 10 bytes
FRAMES_PER_COPY = 2000  # no more copies than can each play a few episodes
FRAMES_PER_LANE = 500  # with lanes, fewer will do: each message to a worker should carry several steps
SHORT_EPISODE, EPISODE_SHARE = 100, 0.01  # decisions; and of the frames so far
FINAL_RATE, FINAL_NOISE = 0.02, 0.3  # of the first


class Schedule:
    """The fit's clock: `frames` of `total` are in the replay buffer. `Experience` alone moves it.

    In a round, `copies` environments each take `steps` decisions, and the network `updates` gradient steps. The
    buffer needs room for `capacity` transitions.
    """

    def __init__(self, train: Train, most_copies: int, action_repeat: int, traits: Traits) -> None:
        assert train.frames and train.frames_per_update
        self._train, self._repeat, self.total, self.frames = train, action_repeat, train.frames, 0
        room = ROUND_PIXELS // max(1, traits.pixels * train.batch)
        room = min(room, train.frames // train.frames_per_update // EPOCHS)
        updates = max(1, min(ROUND_UPDATES, room))
        decisions = math.ceil(min(updates * train.frames_per_update, train.frames) / action_repeat)
        least_steps = 3 * train.multistep - 2  # a round's end cuts the last multi-step sums short
        if 1 < train.lanes <= min(most_copies, train.frames // FRAMES_PER_LANE):
            most = min(most_copies, train.frames // FRAMES_PER_LANE, decisions // least_steps)
            self.copies = max(train.lanes, most - most % train.lanes)
            self.steps = max(least_steps, decisions // self.copies)
        else:
            most = max(1, min(most_copies, train.frames // FRAMES_PER_COPY, decisions // least_steps))
            self.copies = next(count for count in range(most, 0, -1) if decisions % count <= decisions / 100)
            self.steps = decisions // self.copies
        # Small batches get longer rounds, of the same copies, whose number a checkpoint holds. Not so with an actor,
        # which does not see its critics learn within a round.
        if not (traits.axes or traits.pixels):
            self.steps *= max(1, min(room, ROUND_ROWS // train.batch) // updates)
        self.updates = max(1, round(self.copies * self.steps * action_repeat / train.frames_per_update))
        self.capacity = max(self.copies * self.steps, min(train.buffer, self.total + self.copies * self.steps))

    @property
    def progress(self) -> float:
        return min(1.0, self.frames / self.total)

    def epoch(self, frames: int | None = None) -> int:
        """The hundredth of the fit that `frames` fall in: by default, those so far."""
        return (self.frames if frames is None else frames) * EPOCHS // self.total

    def epsilon(self) -> float:
        train = self._train
        return train.epsilon_start + (train.epsilon_end - train.epsilon_start) * _rise(self.progress, train.explore)

    def noise(self) -> float:
        """It begins as ε does, and ends as the step size does: an actor that is jostled keeps far from a limit."""
        settled = self._train.noise * max(FINAL_NOISE, _rise(1 - self.progress, self._train.decay))
        return max(settled, self._train.epsilon_start * (1 - _rise(self.progress, self._train.explore)))

    def longest_episode(self) -> float:
        """In frames. A robot that has fallen on its back would otherwise fill the buffer, and learn to move there."""
        return max(SHORT_EPISODE * self._repeat, EPISODE_SHARE * self.frames) if self.ramp() < 1 else math.inf

    def multistep(self) -> int:
        return self._train.multistep if self.progress < self._train.multistep_until else 1

    def critics(self) -> int | None:
        """How many have a say in a target, if not all."""
        return 1 if self.progress < self._train.pessimism_from else None

    def learning_rate(self) -> float:
        return self._train.learning_rate * max(FINAL_RATE, _rise(1 - self.progress, self._train.decay))

    def ramp(self) -> float:
        """The share of the risk weight that applies."""
        return _rise(self.progress, self._train.ramp)


def _rise(progress: float, length: float) -> float:
    return min(1.0, progress / length) if length else 1.0
