"""One episode, noted step by step so that it can be drawn."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.base import Batch, Step, View
from rsq.envs.counts import counts
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.episodes import play
from rsq.evaluation.replay import Reenacted, Seating
from rsq.policy.agent import Agent, Decision
from rsq.policy.feed import Feed

Track = tuple[NDArray[Any], NDArray[Any]]
"""A cost's running total and its predicted risk."""


class Film(NamedTuple):
    """An episode at its start and after each decision. `frames`, `reward`, `cost` and `counts` are running totals."""

    name: str
    scenes: list[Any]
    """None where a long episode was thinned."""
    frames: NDArray[Any]
    reward: NDArray[Any]
    cost: NDArray[Any]
    counts: dict[str, NDArray[Any]]
    risk: NDArray[Any]
    """NaN if the policy predicts none."""
    constraints: Mapping[str, Track] = MappingProxyType({})
    """With several, each one's by its key. `cost` and `risk` are then their sums."""

    def by_constraint(self) -> Mapping[str, Track]:
        return self.constraints or {"cost": (self.cost, self.risk)}

    def totals(self) -> dict[str, float]:
        """At the end. A count is left out if the episode has none."""
        found = {name: total[-1] for name, total in self.counts.items() if total[-1]}
        costs = {f"cost {key}": cost[-1] for key, (cost, _) in self.constraints.items()} or {"cost": self.cost[-1]}
        return {"return": self.reward[-1], **found, **costs}


def record(name: str, agent: Agent, batch: Batch, seating: Seating, view: View) -> Film:
    """Play an episode on the one copy of `batch`, and note it with the `snapshot` of `view`.

    The scenes are evenly thinned to the view's `MOST_SCENES`, and the last.
    """
    scenes: list[Any] = []
    steps: list[list[float]] = []
    decisions: list[Decision] = []
    keys = agent.constraints
    feed = Feed(agent, batch)
    most = view.MOST_SCENES
    stride = max(1, math.ceil(seating.frames[seating.place] / agent.action_repeat / most))

    def note(step: Step | None) -> None:
        nonlocal stride
        is_last = step is not None and (step.terminated[0] or step.truncated[0])
        if len(scenes) > most * stride:
            stride *= 2
            scenes[:] = [None if moment % stride else scene for moment, scene in enumerate(scenes)]
        scenes.append(view.snapshot(batch, 0) if is_last or len(scenes) % stride == 0 else None)
        if step is None:
            feed.reset([0])
        else:
            feed.note(step)
        feed.consult([] if is_last else [0])
        decisions.append(agent(feed.signals([0]), decisions[-1].memory if decisions else None))
        if step is not None:
            sums = step.frames, step.reward, step.cost, *(step.costs[key] for key in keys), *step.counts.values()
            steps.append([float(each[0]) for each in sums])

    reenacted = Reenacted(batch, seating, agent.action_repeat, keys, note)
    play(Candidate.of(agent).driver(reenacted), reenacted, np.array(seating.seeds), keys)
    frames, reward, cost, *others = np.cumsum([np.zeros(len(steps[0])), *steps], 0).T
    risks = torch.cat([each.risk for each in decisions]).numpy()
    tracks = {key: (others[index], risks[:, index]) for index, key in enumerate(keys)}
    found = dict(zip(counts(), others[len(keys) :], strict=False))
    return Film(name, scenes, frames, reward, cost, found, risks.sum(-1), tracks)
