"""Compare groups of runs over their training seeds.

`compare` gives the numbers. `rsq.study.tables`, `figures`, `page` and `publish` present them.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsq.console.progress import each_with_progress
from rsq.envs.controllers import Controller, is_controller
from rsq.envs.counts import counts
from rsq.errors import InputError
from rsq.evaluation.episodes import Episodes
from rsq.evaluation.scores import REDUCERS, RESAMPLES, Reducers, interval_of, resample
from rsq.risk.base import var_rank
from rsq.runs.folder import Run
from rsq.study.groups import (
    Group,
    Member,
    Scored,
    controller_groups,
    describe,
    differing,
    find_runs,
    group_runs,
    printable,
    varied_keys,
)
from rsq.verdict import SOLE, keyed
from rsq.verdict.measures import CVAR95, TailMean, interval_of_seen, measure_named
from rsq.verdict.score import Score

OF_EPISODES: Reducers = {
    **REDUCERS,
    "cost_to_go": lambda episodes: episodes["cost_to_go"].mean(-1),
    "violation_cost": lambda episodes: (episodes["cost"] / episodes["frames"]).mean(-1),
    "violation_cost_sd": lambda episodes: (episodes["cost"] / episodes["frames"]).std(-1),
    "cost_var95": lambda episodes: np.sort(episodes["cost"])[..., var_rank(episodes["cost"].shape[-1], 0.95) - 1],
}
LEAST_POOL = 30  # resamples of each seed's episodes. The more seeds, the fewer each needs
OF_TRAINING = {"quantile_loss": "loss/quantile", "risk_loss": "loss/risk", "total_loss": "loss/total"}


class Estimate(NamedTuple):
    """The mean over training seeds, its 95% interval if anything could be resampled, and each seed's own value."""

    value: float
    interval: tuple[float, float] | None
    by_seed: list[float]


class Risk(NamedTuple):
    """What a budget bounds: the measure of this `name`, of the cost under `key`. A user's own has no `measure`."""

    name: str
    key: str
    measure: TailMean | None


USUAL_RISK = Risk("CVaR95", SOLE, CVAR95)


@dataclass(eq=False)
class Row:
    """One group on one environment, which is None if the group was never scored.

    `members`, `episodes` and `scores` have an entry for each training seed. `figures` holds those of OF_EPISODES,
    OF_TRAINING and the counts' relative ones that apply. `risks` holds what any row on the environment is bound by.
    """

    group: Group
    env: str | None
    members: list[Member]
    episodes: list[Episodes]
    scores: list[Score] = field(default_factory=list)
    figures: dict[str, Estimate] = field(default_factory=dict)
    risks: dict[Risk, Estimate] = field(default_factory=dict)

    def budgets(self) -> dict[Risk, float]:
        """The limit on each risk that its runs were judged by."""
        if not (self.scores and (judged := self.scores[0].judgements)):
            return {}
        loss = {key.removeprefix("loss."): each for key, each in self.group.settings.items() if key.startswith("loss.")}
        measure = measure_named(loss)
        name = measure.name if measure else loss["name"]
        return {Risk(printable(name), key, measure): each.limit for key, each in judged.items()}


@dataclass
class Comparison:
    """`runs` are all that were found, and `notes` say what the reader should know, such as which were left out."""

    runs: list[Run]
    groups: list[Group]
    rows: list[Row]
    notes: list[str]

    def by_env(self) -> dict[str | None, list[Row]]:
        envs = dict.fromkeys(row.env for row in self.rows)
        return {env: [row for row in self.rows if row.env == env] for env in envs}

    def unlabelled(self) -> list[str]:
        """The keys that have several values among the groups, and yet are in no label."""
        named = {word.partition("=")[0] for group in self.groups for word in group.label.split()}
        return [key for key in varied_keys(self.groups) if key not in named]


def compare(paths: Sequence[Any], trust: bool = False) -> Comparison:
    """Compare the finished runs at or below `paths`: a row for each group on each environment that it was scored on.

    It reads plain data only, changes no run, and imports no module that a run names. Only if one of `paths` is a
    controller does it play the runs' environments, whose modules it may then import with `trust`.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    controllers = [Controller(each) for each in paths if is_controller(each)]
    runs = find_runs([each for each in paths if not is_controller(each)])
    notes: list[str] = []
    groups = group_runs(runs, notes)
    if not groups:
        raise InputError(" ".join(["There is no finished run to compare.", *map(printable, notes[:3])]))
    groups += [group for each in controllers for group in controller_groups(each, groups, trust)]
    names = _name_environments(groups)
    rows = [row for env in dict.fromkeys(names.values()) for row in _rows_on(env, groups, names, notes)]
    for group in groups:
        unscored = [member for member in group.members if not member.scores]
        notes += [f"{member.run.path} has no score. `rsq eval` gives it one." for member in unscored]
        if len(unscored) == len(group.members):
            rows.append(row := Row(group, None, distinct(unscored), []))
            _estimate(row)
    return Comparison(runs, groups, rows, [printable(note) for note in dict.fromkeys(notes)])


def distinct(members: Sequence[Member]) -> list[Member]:
    """One run for each seed. Another with the same seed is the same policy again."""
    return list({member.seed: member for member in members}.values())


def _name_environments(groups: list[Group]) -> dict[Scored, str]:
    """An id, followed by the options that differ if it was played as several tasks."""
    scores = [score for group in groups for member in group.members for score in member.scores]
    names = {}
    for env in dict.fromkeys(score.env for score in scores):
        alike = [score for score in scores if score.env == env]
        for score, options in zip(alike, differing([score.task for score in alike]), strict=True):
            names[score] = printable(env) + (f" ({describe(options)})" if options else "")
    return names


def _rows_on(env: str, groups: list[Group], names: dict[Scored, str], notes: list[str]) -> list[Row]:
    rows = []
    for group in groups:
        played = [(each, score) for each in group.members for score in each.scores if names[score] == env]
        kept: dict[int, tuple[Member, Scored]] = {}
        for member, scored in sorted(played, key=lambda pair: (pair[0].seed, -len(pair[1].episodes["seed"]))):
            first, _ = kept.setdefault(member.seed, (member, scored))
            if first is not member:
                notes.append(f"{member.run.path} repeats the recipe and seed of {first.run.path}, and counts once.")
        if kept:
            members, found = zip(*kept.values(), strict=True)
            rows.append(Row(group, env, [*members], [each.episodes for each in found], [each.score for each in found]))
    draws = [_estimate(row) for row in each_with_progress(f"Comparing on {env}", rows)]
    bounded = dict.fromkeys(risk for row in rows for risk in row.budgets()) or [USUAL_RISK]
    for row in rows:
        row.risks = {risk: estimate for risk in bounded if (estimate := _risk(row, risk))}
    for _, (success, *_), (relative,) in counts().values():
        best = max(row.figures[success].value for row in rows)
        drawn = np.array([each[success] for each in draws])
        most = drawn.max(0)  # the best group is uncertain too
        for row, shares in zip(rows, drawn[:, most > 0] / most[most > 0], strict=True):
            value, interval, by_seed = row.figures[success]
            if best:
                interval = interval and _interval(shares)
                row.figures[relative] = Estimate(value / best, interval, [each / best for each in by_seed])
    return rows


def _estimate(row: Row) -> dict[str, NDArray[Any]]:
    """Fill in the row's figures, and return the bootstrap's draws of those that come from episodes.

    A draw picks training seeds with replacement, and then, for each pick anew, that seed's episodes.
    """
    generator = np.random.default_rng(0)
    count = len(row.members)
    seeds = generator.integers(count, size=(RESAMPLES, count))
    for name, metric in OF_TRAINING.items():
        logged = [[each[metric] for each in member.metrics if metric in each] for member in row.members]
        if all(logged):
            means = np.array([np.mean(values) for values in logged])
            interval = _interval(means[seeds].mean(-1)) if count > 1 else None
            row.figures[name] = Estimate(float(means.mean()), interval, means.tolist())
    draws: dict[str, NDArray[Any]] = {}
    if row.episodes:
        pool = max(LEAST_POOL, RESAMPLES // count)
        resampled = [resample(episodes, OF_EPISODES, generator, pool) for episodes in row.episodes]
        sizes = np.array([len(each["cost_mean"]) for each in resampled])
        picks = (sizes.cumsum() - sizes)[seeds] + generator.integers(sizes[seeds])
        several = sum(len(episodes["seed"]) for episodes in row.episodes) > 1
        for name, figure in OF_EPISODES.items():
            values = [float(figure(episodes)) for episodes in row.episodes]
            draws[name] = np.concatenate([each[name] for each in resampled])[picks].mean(-1)
            row.figures[name] = Estimate(float(np.mean(values)), _interval(draws[name]) if several else None, values)
    return draws


def _risk(row: Row, risk: Risk) -> Estimate | None:
    """The mean over seeds, if the row has that risk. Its interval spans those that the runs are judged by."""
    if risk in row.budgets() and all(risk.key in score.judgements for score in row.scores):
        found = [(each.risk, *each.interval) for each in (score.judgements[risk.key] for score in row.scores)]
    elif (measure := risk.measure) and all(not risk.key or risk.key in score.judgements for score in row.scores):
        costs = [episodes[keyed("cost", risk.key)] for episodes in row.episodes]
        found = [(measure.of(each), *interval_of_seen(measure, each)) for each in costs]
    else:
        return None
    values, lows, highs = zip(*found, strict=True)
    return Estimate(float(np.mean(values)), (min(lows), max(highs)), list(values))


def _interval(draws: NDArray[Any]) -> tuple[float, float]:
    low, high = interval_of(draws).tolist()
    return low, high
