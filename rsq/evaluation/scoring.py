"""One evaluation: play a protocol's episodes, settle the verdict, and weigh in all that the run has seen."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsq.console.progress import progress
from rsq.envs import Environment, Gym
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.witness import Witness, check_worst
from rsq.errors import WriteFailed
from rsq.evaluation.audit import Audit
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.drivers import Driver
from rsq.evaluation.episodes import Episodes, play
from rsq.evaluation.places import Place, batch_for
from rsq.evaluation.player import joined
from rsq.evaluation.scores import score, unknown_keys
from rsq.evaluation.settling import settle
from rsq.recipe.protocol import Eval
from rsq.runs.evidence import Evidence
from rsq.runs.evidence.scores import task_of
from rsq.verdict import CHANCE, MOST_EPISODES
from rsq.verdict.judge import Costs, Judge, costs_of
from rsq.verdict.score import Circumstances, Score


@dataclass(eq=False)
class Scorer:
    """Scores on `threads` cores, in the light of any run's `evidence`. `pause` is called between steps."""

    evidence: Evidence | None
    threads: int
    pause: Callable[[], object] = lambda: None

    def __call__(
        self, candidate: Candidate, place: Place, protocol: Eval, seconds: float = 0, chance: float = CHANCE
    ) -> Score:
        """Play the episodes of `protocol`, and more for up to `seconds` while the verdict is open."""
        evidence = self.evidence
        seeds = list(dict.fromkeys(protocol.seeds))
        first = len(seeds) * protocol.episodes
        seconds = seconds if candidate.judge else 0
        with (
            place.env.costing(candidate.keys).opened() as env,
            batch_for(candidate.spaces, env, max(first, MOST_EPISODES if seconds else 0), self.threads) as batch,
        ):
            played = Circumstances(env=env.id, conditions=dict(place.conditions) or None)
            played = replace(
                watch(place, env, batch, evidence) if evidence else played, seeds=seeds, policy=candidate.digest
            )
            driver = candidate.driver(batch)
            audit = Audit(driver, batch, candidate.keys) if isinstance(env, Gym) else None
            series = _Series(driver, batch, candidate.keys, seeds, self.pause)

            def judge() -> Judge | None:
                return candidate.judge and self._judge(
                    replace(candidate.judge, chance=chance), env, played, series.episodes
                )

            def needs(costs: Costs) -> int:
                unreported = env.facts(batch.batch).get("unreported")
                return 0 if unknown_keys(unreported, costs) or not (now := judge()) else now.needs(costs)

            with contextlib.ExitStack() as stack:
                traces = stack.enter_context(batch.tracing()) if audit else {}
                settle(series.more, needs, first, len(batch.observations), seconds)
            trained = set(evidence.data["starts"] if evidence else ())
            facts, provisos = audit.findings(traces, trained) if audit else ({}, [])
            facts |= env.facts(batch.batch)
            if seconds or len(batch.observations) > env.count:
                facts["played"] = {"copies": len(batch.observations), "rounds": series.rounds}
            scored = score(series.episodes, judge(), replace(played, **facts), provisos, env.counted)
        return evidence.weighed(scored) if evidence else scored

    def _judge(self, judge: Judge, env: Environment, played: Circumstances, episodes: Episodes) -> Judge:
        """Where nobody has stated a worst cost, what training saw is a floor under it in any environment."""
        task = task_of(played)
        worst = env.most_cost()
        if not (evidence := self.evidence):
            return replace(judge, worst_cost=worst, largest=env.extremes.largest)
        seen = [env.extremes.largest, evidence.largest(task)]
        largest = _largest_of(seen if worst is not None else [*seen, evidence.largest(evidence.trained_on)])
        earlier = evidence.earlier(task, played.policy, judge.budget, episodes)
        return replace(judge, worst_cost=worst, largest=largest, earlier=earlier)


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

    def __init__(
        self, driver: Driver, batch: Witness, keys: Sequence[str], series: list[int], pause: Callable[[], object]
    ) -> None:
        self.batch, self.series, self.pause = batch, series, pause
        self.keys = keys
        self.driver = driver
        self.episodes: Episodes = {}
        self.rounds: list[int] = []

    def more(self, count: int) -> Costs:
        before = sum(self.rounds)
        each = math.ceil(count / len(self.series))
        first = before // len(self.series)
        seeds = np.concatenate([episode_seeds(Purpose.EVALUATION, seed, each, first) for seed in self.series])
        title = f"Scoring on {self.batch.env.id}" + (f", up to episode {before + len(seeds):,}" if before else "")
        with progress(title, len(seeds)) as show:
            found = play(self.driver, self.batch, seeds, self.keys, lambda done: (show(done, ""), self.pause()))
        self.episodes = joined(self.episodes, found)
        self.rounds.append(len(seeds))
        keys: Any = dict.fromkeys(self.keys, 0.0) or 0.0
        return costs_of(self.episodes, keys)
