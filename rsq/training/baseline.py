"""The first look at a user's controller: a few episodes, which a run keeps in order to recognise it."""

from typing import Any

import numpy as np
import torch

from rsq.envs import Environment
from rsq.envs.base import Batch, Integers
from rsq.envs.controllers import Controlled, Controller
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.evaluation.episodes import play
from rsq.evaluation.places import batch_for
from rsq.policy.baseline import acts_as_recorded

EPISODES = 3
MOST_DECISIONS, MOST_VALUES = 200, 100_000  # that are kept of an episode, and of its observations


def record_of(controller: Controller, env: Environment, spaces: Spaces, keys: tuple[str, ...]) -> dict[str, Any]:
    """What `Baseline` keeps. A controller that does not act the same way again is refused."""
    with batch_for(spaces, env, 1) as batch:
        most_steps = None if batch.sole else MOST_DECISIONS * env.action_repeat
        recorder = _Recorder(controller, keys, batch)
        play(recorder, batch, np.array(REFERENCE_SEEDS[:EPISODES]), keys, most_steps=most_steps)
    episodes = [
        {name: torch.tensor(np.array([step[name] for step in steps])) for name in steps[0]}
        for steps in recorder.episodes
    ]
    record = {"name": controller.name, "episodes": episodes}
    if not acts_as_recorded(controller, record, spaces, keys):
        raise InputError(
            f"train.baseline: {controller.name} gave other actions when it was shown the same episodes again. A "
            "baseline must draw no random numbers, and must keep what it remembers in an instance of a class."
        )
    return record


class _Recorder(Controlled):
    def __init__(self, controller: Controller, keys: tuple[str, ...], batch: Batch) -> None:
        super().__init__(controller, keys, batch)
        self.episodes: list[list[dict[str, Any]]] = []
        self.most = max(2, min(MOST_DECISIONS, MOST_VALUES // batch.spaces.observation_size))

    def reset(self, rows: Integers) -> None:
        super().reset(rows)
        self.episodes.append([])

    def act(self, rows: Integers, episodes: Any = None) -> tuple[Any, Any]:
        discrete, continuous = super().act(rows)
        if len(self.episodes[-1]) < self.most:
            step = {"observations": self.batch.observations[0].copy(), "costs": self.costs[0].copy()}
            if self.batch.masks is not None:
                step |= {"masks": self.batch.masks[0].copy(), "masked": self.batch.masked}
            self.episodes[-1].append(step | {"actions": np.r_[discrete, continuous[0]]})
        return discrete, continuous
