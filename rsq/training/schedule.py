"""How a fit's frames are divided into rounds and epochs, and what changes as they pass."""

import math

from rsq.recipe.model import Train

EPOCHS = 100
ROUND_UPDATES, ROUND_ROWS = 32, 12_288  # enough to hide the overheads of TorchRL and Lightning
ROUND_PIXELS = 25_000_000  # in a round's sample, each of which takes 10 bytes
FRAMES_PER_ENV = 2000  # no more environments than can each play a few episodes
FRAMES_PER_LANE = 500  # with `train.lanes`, fewer will do: each message to a worker should carry several steps
FINAL_RATE, FINAL_NOISE = 0.02, 0.3  # as shares of the first
FOLLOWING = 0.1  # of training
CLONING_FRAMES = 50_000  # from which on behaviour cloning fades


class Schedule:
    """The fit's clock: `frames` of `total` are in the replay buffer. The collection alone moves it.

    In a round, `num_envs` parallel environments each take `steps` decisions, and the network takes `updates` gradient
    steps. The buffer needs room for `capacity` transitions.
    """

    def __init__(self, train: Train, most_envs: int, action_repeat: int, pixels: int, has_actor: bool) -> None:
        assert train.frames and train.frames_per_update
        self._train = train
        self.total = train.frames
        self.frames = 0

        updates_per_epoch = self.total // train.frames_per_update // EPOCHS
        most_updates = min(updates_per_epoch, ROUND_PIXELS // max(1, pixels * train.batch))
        updates = max(1, min(ROUND_UPDATES, most_updates))
        decisions = math.ceil(min(updates * train.frames_per_update, self.total) / action_repeat)
        self.num_envs, self.steps = self._divide(decisions, most_envs)
        # Small batches get longer rounds. Not so with an actor, which collects with the critics of the round before.
        if not (has_actor or pixels):
            self.steps *= max(1, min(most_updates, ROUND_ROWS // train.batch) // updates)

        decisions = self.num_envs * self.steps
        self.updates = max(1, round(decisions * action_repeat / train.frames_per_update))
        self.capacity = max(decisions, min(train.buffer, self.total + decisions))

    def _divide(self, decisions: int, most_envs: int) -> tuple[int, int]:
        """A round's `decisions`, as a number of environments and the steps that each takes."""
        lanes = self._train.lanes
        least_steps = 3 * self._train.multistep - 2  # a round's end cuts the last multi-step returns short
        if 1 < lanes <= min(most_envs, self.total // FRAMES_PER_LANE):
            most = min(most_envs, self.total // FRAMES_PER_LANE, decisions // least_steps)
            num_envs = max(lanes, most - most % lanes)
            return num_envs, max(least_steps, decisions // num_envs)
        most = max(1, min(most_envs, self.total // FRAMES_PER_ENV, decisions // least_steps))
        num_envs = next(count for count in range(most, 0, -1) if decisions % count <= decisions / 100)
        return num_envs, decisions // num_envs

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
        """It begins as ε does, and ends as the learning rate does: a noisy actor has to keep far from a limit."""
        train = self._train
        opening = train.epsilon_start * (1 - _rise(self.progress, train.explore))
        return max(opening, train.noise * max(FINAL_NOISE, _rise(1 - self.progress, train.decay)))

    def follows(self) -> bool:
        """Whether the critics are still learning what the baseline earns. Meanwhile it acts, and any actor waits."""
        return bool(self._train.baseline) and self.progress < FOLLOWING

    def cloning(self) -> float:
        """The baseline is a prior, which counts for less as the frames grow."""
        return self._train.cloning / max(1, self.frames / CLONING_FRAMES)

    def multistep(self) -> int:
        return self._train.multistep if self.progress < self._train.multistep_until else 1

    def critics(self) -> int | None:
        """How many critics a target is taken from, if not all."""
        return 1 if self.progress < self._train.pessimism_from else None

    def learning_rate(self) -> float:
        return self._train.learning_rate * max(FINAL_RATE, _rise(1 - self.progress, self._train.decay))

    def warm_up(self) -> float:
        """The share of the risk weight that applies."""
        return _rise(self.progress, self._train.ramp)


def _rise(progress: float, length: float) -> float:
    return min(1.0, progress / length) if length else 1.0
