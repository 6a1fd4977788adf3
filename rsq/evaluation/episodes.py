"""Play whole episodes with the greedy policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.envs.base import IDLE, Batch, Step
from rsq.envs.counts import counts
from rsq.envs.random_policy import at_random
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
    totals = np.zeros((len(names), len(seeds)))
    episodes = dict(zip(names, totals, strict=True))
    num_envs = len(batch.observations)
    memory = agent.inputs.blank_memory(num_envs)
    random = np.random.default_rng(seeds[0])
    playing = np.full(num_envs, -1)  # the episode in each environment
    started = 0
    while started < len(seeds) or (playing >= 0).any():
        # Start episodes in the environments that are free.
        free = np.flatnonzero(playing < 0)[: len(seeds) - started]
        if len(free):
            playing[free] = started + np.arange(len(free))
            started += len(free)
            batch.reset(free, seeds[playing[free]])
            memory.forget(free)

        # Decide in those that are playing.
        rows = np.flatnonzero(playing >= 0)
        own = weights[playing[rows]]
        masks = None if batch.masks is None else torch.from_numpy(batch.masks[rows])
        observations = torch.from_numpy(batch.observations[rows])
        discrete = np.full(num_envs, IDLE)
        continuous = np.zeros((num_envs, agent.spaces.actions.dimensions), np.float32)
        discrete[rows], continuous[rows], later = agent.act(observations, memory.of(rows), own.nan_to_num(), masks)
        memory.write(rows, later)
        if len(uniform := rows[own[:, 0].isnan().numpy()]):
            discrete[uniform], continuous[uniform] = (each[uniform] for each in at_random(batch, uniform, random))

        # Step, and add to their totals.
        step = batch.step(discrete, continuous)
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
