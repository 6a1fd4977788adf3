"""A few episodes of random play, and what they show of an environment."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rsq.console.digits import number
from rsq.envs.base import Batch, Environment
from rsq.envs.gym.opening import Lent
from rsq.envs.gym.rehearsal import check_actions_matter
from rsq.envs.random_policy import at_random
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.witness import Witness, check_worst

MOST_COPIES, LEAST_EPISODES = 8, 3


def dry_run(env: Environment) -> dict[str, str]:
    """Lines of a report, by their titles. It raises whatever would stop a fit."""
    with env.opened() as env, contextlib.closing(env.make(min(env.count, MOST_COPIES))) as made:
        batch = Witness(made, env)
        count = len(made.observations)
        opening = made.opening if isinstance(made, Lent) else None
        check_worst(env, env.extremes.largest)
        if opening:
            check_actions_matter(batch)
        seeds = episode_seeds(Purpose.TRAINING, 0, max(count, LEAST_EPISODES))
        start = time.perf_counter()
        with batch.tracing() as traces:
            rounds = [_play(batch, seeds[first : first + count]) for first in range(0, len(seeds), count)]
        seconds = time.perf_counter() - start
        episodes = {name: np.concatenate([each[name] for each in rounds]) for name in rounds[0]}
        notes = list(_notes(env.facts(made), len(set(traces.values()))))
        frames = episodes.pop("frames")
        if opening and not env.independent:
            notes += [f"A verdict holds provided that {each.condition}." for each in opening.carry_over.provisos()]
        seen = sorted(map(str, opening.reported(()))) if opening else None
        report = {
            "environment": env.id,
            "observation": ", ".join(f"{leaf.name} {list(leaf.shape)} {leaf.dtype}" for leaf in batch.spaces.leaves),
            "actions": f"{batch.spaces.actions}{', masked' if batch.masked else ''}",
            "cost keys": ", ".join(env.cost_keys),
            **({} if seen is None else {"keys in info": ", ".join(seen) or "none"}),
            "episode length": f"{_span(frames)} steps, in {len(seeds)} episodes of random play",
            **{name: _span(sums) for name, sums in episodes.items()},
            "copies": f"up to {env.count:,}",
            "speed": f"{number(frames.sum() / seconds)} steps/s, checks included",
        }
    return report | ({"note": " ".join(notes)} if notes else {})


def _play(batch: Batch, seeds: Any) -> dict[str, Any]:
    """All get the same random actions, so that only the environment's own chance tells episodes apart."""
    rows = np.arange(len(seeds))
    random = np.random.default_rng(0)
    totals = dict[str, Any]()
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


def _notes(facts: dict[str, Any], distinct: int) -> Iterator[str]:
    if facts["window"]:
        yield f"rsq cuts episodes at {facts['window']:,} steps, so a verdict is at best provisional."
    if unreported := facts.get("unreported"):
        yield f"It never reported {unreported['keys'][0]!r}, so a fit with a budget is refused. Check env.cost_key."
    if distinct == 1:
        yield "It may be deterministic: the same actions gave the same episode at every seed."
