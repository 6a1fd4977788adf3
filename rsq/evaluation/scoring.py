"""One evaluation: play a protocol's episodes, settle the verdict, and weigh in all that the run has seen."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsq.console.progress import progress
from rsq.envs import Environment, Gym
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.witness import Witness, check_worst
from rsq.errors import WriteFailed
from rsq.evaluation.audit import Audit
from rsq.evaluation.episodes import Episodes, play
from rsq.evaluation.places import Place, batch_for
from rsq.evaluation.player import joined
from rsq.evaluation.scores import score, unknown_keys
from rsq.evaluation.settling import settle
from rsq.policy.agent import Agent
from rsq.policy.release import judge_of
from rsq.recipe.protocol import Eval
from rsq.runs.evidence import Evidence
from rsq.runs.evidence.digest import digest_of
from rsq.runs.evidence.scores import task_of
from rsq.verdict import CHANCE, MOST_EPISODES
from rsq.verdict.judge import Costs, Judge, costs_of
from rsq.verdict.score import Circumstances, Score


@dataclass(eq=False)
class Scorer:
    """Scores the `agent` of the run whose `evidence` this is, on `threads` cores. `pause` is called between steps."""

    agent: Agent
    evidence: Evidence
    threads: int
    pause: Callable[[], object] = lambda: None

    def __call__(self, place: Place, protocol: Eval, seconds: float = 0, chance: float = CHANCE) -> Score:
        """Play the episodes of `protocol`, and more for up to `seconds` while the verdict is open."""
        agent = self.agent
        seeds = list(dict.fromkeys(protocol.seeds))
        first = len(seeds) * protocol.episodes
        seconds = seconds if judge_of(agent.loss) else 0
        with (
            place.env.costing(agent.constraints).opened() as env,
            batch_for(agent.spaces, env, max(first, MOST_EPISODES if seconds else 0), self.threads) as batch,
        ):
            played = replace(watch(place, env, batch, self.evidence), seeds=seeds, policy=digest_of(agent.state_dict()))
            audit = Audit(agent, batch) if isinstance(env, Gym) else None
            series = _Series(agent, batch, seeds, self.pause)

            def judge() -> Judge | None:
                return self._judge(env, played, series.episodes, chance)

            def needs(costs: Costs) -> int:
                unreported = env.facts(batch.batch).get("unreported")
                return 0 if unknown_keys(unreported, costs) or not (now := judge()) else now.needs(costs)

            with contextlib.ExitStack() as stack:
                traces = stack.enter_context(batch.tracing()) if audit else {}
                settle(series.more, needs, first, len(batch.observations), seconds)
            facts, provisos = audit.findings(traces, set(self.evidence.data["starts"])) if audit else ({}, [])
            facts |= env.facts(batch.batch)
            if seconds:
                facts["played"] = {"copies": len(batch.observations), "rounds": series.rounds}
            scored = score(series.episodes, judge(), replace(played, **facts), provisos, env.counted)
        return self.evidence.weighed(scored)

    def _judge(self, env: Environment, played: Circumstances, episodes: Episodes, chance: float) -> Judge | None:
        """Where nobody has stated a worst cost, what training saw is a floor under it in any environment."""
        if not (judge := judge_of(self.agent.loss)):
            return None
        task = task_of(played)
        evidence = self.evidence
        worst = env.most_cost()
        seen = [env.extremes.largest, evidence.largest(task)]
        largest = _largest_of(seen if worst is not None else [*seen, evidence.largest(evidence.trained_on)])
        earlier = evidence.earlier(task, played.policy, judge.budget, episodes)
        return replace(judge, worst_cost=worst, largest=largest, earlier=earlier, chance=chance)


def watch(place: Place, env: Environment, batch: Witness, evidence: Evidence) -> Circumstances:
    """Tell the run of each cost of the opened `env` that is the largest yet. Returns what names its task in a score."""
    identity = place.identity(batch, evidence)
    task = task_of(identity)
    env.extremes.report = functools.partial(_note, evidence, task)
    env.extremes.report(env.extremes.largest)
    check_worst(env, _largest_of([env.extremes.largest, evidence.largest(task)]))
    return identity


def _note(evidence: Evidence, task: str, largest: Mapping[str, float]) -> None:
    if any(cost > evidence.largest(task).get(key, 0) for key, cost in largest.items()):
        with contextlib.suppress(WriteFailed):  # a run that is read-only can be scored, and then says so
            evidence.note_largest(task, largest)


def _largest_of(seen: list[dict[str, float]]) -> dict[str, float]:
    return {key: max(each.get(key, 0.0) for each in seen) for costs in seen for key in costs}


class _Series:
    """The `episodes` so far, which were played in `rounds` of so many, in equal shares from the `series` of seeds."""

    def __init__(self, agent: Agent, batch: Witness, series: list[int], pause: Callable[[], object]) -> None:
        self.agent, self.batch, self.series, self.pause = agent, batch, series, pause
        self.episodes: Episodes = {}
        self.rounds: list[int] = []

    def more(self, count: int) -> Costs:
        before = sum(self.rounds)
        each = math.ceil(count / len(self.series))
        first = before // len(self.series)
        seeds = np.concatenate([episode_seeds(Purpose.EVALUATION, seed, each, first) for seed in self.series])
        title = f"Scoring on {self.batch.env.id}" + (f", up to episode {before + len(seeds):,}" if before else "")
        with progress(title, len(seeds)) as show:
            found = play(self.agent, self.batch, seeds, lambda _, done: (show(done, ""), self.pause()))
        self.episodes = joined(self.episodes, found)
        self.rounds.append(len(seeds))
        keys: Any = dict.fromkeys(self.agent.constraints, 0.0) or 0.0
        return costs_of(self.episodes, keys)
