"""A few episodes of random play, and what they show of an environment."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rsq.digits import number
from rsq.envs.aimless import at_random
from rsq.envs.base import Batch, Environment
from rsq.envs.cap import capped
from rsq.envs.seeds import Purpose, episode_seeds

MOST_COPIES, LEAST_EPISODES = 8, 3


def tour(env: Environment) -> dict[str, str]:
    """Lines of a report, by their titles. It raises whatever would stop a fit."""
    with env.opened() as env, contextlib.closing(env.make(min(env.count, MOST_COPIES))) as made:
        batch, count = capped(env, made), len(made.observations)
        seeds, seconds = episode_seeds(Purpose.TRAINING, 0, max(count, LEAST_EPISODES)), 0.0

        def play(copies: int) -> dict[str, Any]:
            nonlocal seconds
            start = time.perf_counter()
            rounds = [_play(batch, seeds[first : first + copies]) for first in range(0, len(seeds), copies)]
            seconds = time.perf_counter() - start
            return {name: np.concatenate([each[name] for each in rounds]) for name in rounds[0]}

        episodes = batch.vouch(play, np.zeros((len(seeds), 1))) if hasattr(batch, "vouch") else play(count)
        facts, frames = env.facts(batch), episodes.pop("frames")
        seen = sorted(map(str, batch.supply.search(()) | batch.findings().seen)) if hasattr(batch, "vouch") else None
        report = {
            "environment": env.id,
            "observation": ", ".join(f"{leaf.name} {list(leaf.shape)} {leaf.dtype}" for leaf in batch.spaces.leaves),
            "actions": f"{batch.spaces.actions}{', masked' * batch.masked}",
            "cost keys": ", ".join(getattr(env, "cost_keys", ["cost"])),
            **({} if seen is None else {"keys in info": ", ".join(seen) or "none"}),
            "episode length": f"{_span(frames)} steps, in {len(seeds)} episodes of random play",
            **{name: _span(sums) for name, sums in episodes.items()},
            "copies": f"up to {env.count:,}",
            "speed": f"{number(frames.sum() / seconds)} steps/s, checks included",
        }
    return report | ({"note": " ".join(notes)} if (notes := list(_notes(facts))) else {})


def _play(batch: Batch, seeds: Any) -> dict[str, Any]:
    """All get the same random actions, so that only the environment's own chance tells episodes apart."""
    rows, random, totals = np.arange(len(seeds)), np.random.default_rng(0), dict[str, Any]()
    batch.reset(rows, seeds)
    while len(rows):
        step = batch.step(*at_random(batch, rows, random, alike=True))
        costs = {f"cost {key}": each for key, each in step.costs.items()} or {"cost": step.cost}
        for name, each in ({"frames": step.frames, "return": step.reward} | costs).items():
            totals[name] = totals.get(name, 0) + each[: len(seeds)]
        rows = rows[~(step.terminated | step.truncated)[rows]]
    return totals


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(number(each) for each in (values.min(), values.max())))


def _notes(facts: dict[str, Any]) -> Iterator[str]:
    if facts["window"]:
        yield f"rsq cuts episodes at {facts['window']:,} steps, and a budget is for one such window."
    if unreported := facts.get("unreported"):
        yield f"It never reported {unreported['keys'][0]!r}, so no budget can be kept. Check env.cost_key."
    if "repeats" in facts:
        yield facts["repeats"]
    if facts.get("deterministic"):
        yield "It is deterministic: the same actions gave the same episode at every seed."
