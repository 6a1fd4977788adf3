"""One episode, noted step by step so that it can be drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.base import Batch, Step
from rsq.evaluation.episodes import play
from rsq.policy.agent import Agent


class Film(NamedTuple):
    """An episode at its start and after each decision. `frames`, `reward`, `cost` and `counts` are running totals."""

    name: str
    scenes: list[Any]
    frames: NDArray[Any]
    reward: NDArray[Any]
    cost: NDArray[Any]
    counts: dict[str, NDArray[Any]]
    risk: NDArray[Any]
    """NaN if the policy predicts none."""


def record(name: str, agent: Agent, batch: Batch, seeds: list[int], row: int, snapshot: Callable[..., Any]) -> Film:
    """Play `seeds` side by side, and note the episode in `row`."""
    batch.reset(range(len(seeds)), seeds)
    scenes, steps, decisions = [snapshot(batch, row)], [], [agent(torch.from_numpy(batch.observations[[row]]))]

    def note(step: Step, _: int) -> None:
        if step.frames[row]:
            scenes.append(snapshot(batch, row))
            decisions.append(agent(torch.from_numpy(batch.observations[[row]]), decisions[-1].history))
            sums = {"frames": step.frames, "reward": step.reward, "cost": step.cost, **step.counts}
            steps.append({key: column[row] for key, column in sums.items()})

    play(agent, batch, np.array(seeds), note)
    totals = {key: np.cumsum([0, *(each[key] for each in steps)]) for key in steps[0]}
    risk = torch.cat([each.risk.sum(-1) for each in decisions]).numpy()
    return Film(name, scenes, totals.pop("frames"), totals.pop("reward"), totals.pop("cost"), totals, risk)
