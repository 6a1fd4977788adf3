"""Episode seeds. Training, validation and evaluation draw from ranges that cannot overlap."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

RANGE = 2**29  # four of these fit the signed 32-bit seeds that some environments need


class Purpose(IntEnum):
    EVALUATION = 1
    VALIDATION = 2
    TRAINING = 3


def episode_seeds(purpose: Purpose, seed: int, count: int, first: int = 0) -> NDArray[np.int64]:
    """The seeds of episodes `first` to `first + count - 1` of the series that `seed` starts."""
    start = int(np.random.SeedSequence([int(purpose), seed]).generate_state(1)[0])
    return purpose * RANGE + (start + first + np.arange(count)) % RANGE


REFERENCE_SEEDS = range(RANGE - 1, RANGE - 11, -1)
"""Of the episodes that are played to learn how an environment behaves. They lie below every purpose's range."""
