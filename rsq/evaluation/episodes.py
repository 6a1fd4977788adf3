"""Play whole episodes with the greedy policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.aimless import at_random
from rsq.envs.base import IDLE, Batch, Step
from rsq.envs.counts import counts
from rsq.policy.agent import Agent
from rsq.verdict import keyed

GAMMA = 0.99  # per frame. The paper's, whatever a run trained with, so that every run is measured alike

Episodes = dict[str, NDArray[Any]]
"""Arrays [episodes], by the names of `columns`. Sums are undiscounted. `cost_to_go` is the discounted stage cost that
followed a frame, averaged over the frames: the action value, as it turned out."""


def columns(constraints: Sequence[str] = ()) -> list[str]:
    return ["seed", "return", "cost", *counts(), "frames", "cost_to_go", *(keyed("cost", key) for key in constraints)]


def play(
    agent: Agent, batch: Batch, seeds: NDArray[Any], tick: Callable[[Step, int], object], weights: Any = None
) -> Episodes:
    """One episode for each seed, at its own of `weights` or else the agent's. At a weight of NaN it acts at random.

    `tick` is given every step, and the number of episodes that are over.
    """
    weights = agent.weight[None] if weights is None else torch.as_tensor(weights).float().reshape(len(seeds), -1)
    weights = weights.expand(len(seeds), len(agent.weight))
    names = columns(agent.constraints)[1:]
    history, random = agent.inputs.no_history(len(batch.observations)), np.random.default_rng(seeds[0])
    totals = np.zeros((len(names), len(seeds)))
    episodes = dict(zip(names, totals, strict=True))
    playing = np.full(len(batch.observations), -1)  # the episode in each copy
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            batch.reset(free, seeds[playing[free]])
            started, history[free] = started + len(free), 0
        rows = np.flatnonzero(playing >= 0)
        choices, axes = np.full(len(playing), IDLE), np.zeros((len(playing), agent.spaces.actions.axes), np.float32)
        own, masks = weights[playing[rows]], None if batch.masks is None else torch.from_numpy(batch.masks[rows])
        readings = torch.from_numpy(batch.observations[rows])
        choices[rows], axes[rows], history[rows] = agent.act(readings, history[rows], own.nan_to_num(), masks)
        if len(aimless := rows[own[:, 0].isnan().numpy()]):
            choices[aimless], axes[aimless] = (each[aimless] for each in at_random(batch, aimless, random))
        step = batch.step(choices, axes)
        # The n-th frame's cost counts towards its own cost-to-go and each earlier frame's: 1 + γ + ... + γⁿ⁻¹ times.
        middle = episodes["frames"][playing] + (step.frames + 1) / 2  # of the frames that the action was held for
        owed = -step.reward * (1 - GAMMA**middle) / (1 - GAMMA)
        costs = (step.costs[key] for key in agent.constraints)
        sums = np.stack([step.reward, step.cost, *step.counts.values(), step.frames, owed, *costs])
        totals[:, playing[rows]] += sums[:, rows]
        playing[step.terminated | step.truncated] = -1
        tick(step, started - int((playing >= 0).sum()))
    whole = {name: episodes[name].astype(int) for name in (*counts(), "frames")}
    return {"seed": seeds, **episodes, **whole, "cost_to_go": episodes["cost_to_go"] / episodes["frames"]}
