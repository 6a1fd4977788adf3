"""The global generators of NumPy, `random` and torch, made to follow each episode's seed."""

import contextlib
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

TORCH = "torch"


class Generator(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], object]
    seed: Callable[[int], object]


class GlobalGenerators:
    """Those of one process. Closing it gives the user back the states that it found.

    Copies share them, so each copy carries its own states of those that are `drawn` from within a step.
    """

    def __init__(self) -> None:
        self.each = {
            "numpy.random": Generator(np.random.get_state, np.random.set_state, np.random.seed),
            "random": Generator(random.getstate, random.setstate, random.seed),
        }
        self._users = self.states(self.each)
        if torch := sys.modules.get(TORCH):
            own = torch.default_generator
            self.each[TORCH] = Generator(own.get_state, own.set_state, own.manual_seed)
        self.drawn: set[str] = set()
        self.watching = False
        """Whether steps add to `drawn`. That takes ten times as long as a simple step."""
        self._environments: dict[str, Any] = {}

    def seed(self, seed: int) -> None:
        """Each gets a stream of its own, apart from one that the environment may seed alike."""
        for index, generator in enumerate(self.each.values()):
            generator.seed((seed * 2_654_435_761 + index + 1) % 2**32)

    def states(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.each[name].get() for name in names if name in self.each}

    def restore(self, states: dict[str, Any]) -> None:
        for name, state in states.items():
            self.each[name].set(state)

    def note_draws(self, before: dict[str, Any]) -> None:
        self.drawn |= {name for name, state in self.states(before).items() if _plain(state) != _plain(before[name])}

    @contextlib.contextmanager
    def apart_from_the_learner(self) -> Iterator[None]:
        """Within it, torch's global generator is the environment's."""
        learners = self.states([TORCH])
        self.restore(self._environments)
        try:
            yield
        finally:
            self._environments = self.states([TORCH])
            self.restore(learners)

    def close(self) -> None:
        self.restore(self._users)


def _plain(state: Any) -> Any:
    if isinstance(state, tuple):
        return [each.tobytes() if isinstance(each, np.ndarray) else each for each in state]
    return state.numpy().tobytes()
