"""Measure a frontier: play weights of all levels, and then home in on where the budget falls.

With several budgets the weights first move together, and then each in turn is eased while the others stay.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from rsq.console.progress import progress
from rsq.evaluation.episodes import Episodes
from rsq.evaluation.player import Player, joined
from rsq.evaluation.scores import score
from rsq.losses.risk_weight import weight_at
from rsq.policy.release import judge_of
from rsq.runs.evidence.digest import digest_of
from rsq.runs.frontier import Frontier, Point, is_sure, is_within
from rsq.verdict import MOST_EPISODES, Budget
from rsq.verdict.judge import Judge, costs_of
from rsq.verdict.measures import CVAR95, interval_of_seen

STEPS = 64  # levels, after zero
FEW_LEVELS, MANY_LEVELS, ENOUGH = 9, 17, 100  # many, if each can have enough episodes
SWEEP_SHARES = ((100, 2000), (0.15, 0.45))  # by the episodes in all: the fewer, the more go to the closer looks
FEW_LOOKS, MANY_LOOKS, LOOK = 5, 12, 8  # many, if each can have so many episodes
LEAST_EPISODES, RANDOM_EPISODES = 2, 50
LEAST_SURVEY = LEAST_EPISODES * (FEW_LEVELS + FEW_LOOKS)
EASING_SHARE, EASING_LEVELS = 0.5, 3  # with several budgets

Levels = tuple[int, ...]
"""One for each constraint."""


def survey(play: Player, afford: Callable[[float], int]) -> Frontier:
    """The frontier of an agent with a budget. `afford` gives the episodes to play in all, for a length of each."""
    with progress(f"Measuring the frontier on {play.env.id}", 1000) as show:
        frontier = Survey(play, afford, lambda share: show(round(1000 * share), "")).frontier()
        show(1000, "")
    return frontier


class Survey:
    """Every weight plays the same series of episodes. `show` is told the share of the work that is done."""

    def __init__(self, play: Player, afford: Callable[[float], int], show: Callable[[float], object]) -> None:
        self.play = play
        self.afford = afford
        self.show = show
        self.spent = 0.0
        self.judge = replace(cast(Judge, judge_of(play.agent.loss)), worst_cost=play.env.most_cost())
        self.played: dict[Levels, Episodes] = {}
        self.points: dict[Levels, Point] = {}

    def frontier(self) -> Frontier:
        count = len(self.play.agent.weight)
        share = 1 - EASING_SHARE if count > 1 else 1
        diagonal = [(level,) * count for level in range(STEPS + 1)]
        self._measure(diagonal[:: STEPS // (FEW_LEVELS - 1)], LEAST_EPISODES, 0)  # a pilot, for the episodes' length
        episodes = share * self._affordable(list(self.played))
        sweep = float(np.interp(episodes, *SWEEP_SHARES))
        levels = MANY_LEVELS if episodes * sweep >= MANY_LEVELS * ENOUGH else FEW_LEVELS
        few = max(LEAST_EPISODES, round(episodes * sweep / levels))
        uniform = min(few, RANDOM_EPISODES)
        self.random = float(self.play(np.arange(uniform), torch.full([uniform, count], torch.nan))["return"].mean())
        self._measure(diagonal[:: STEPS // (levels - 1)], few, share * sweep)
        self._home_in(diagonal, share * (1 - sweep))
        for axis in range(count if count > 1 else 0):
            base = self._chosen(sorted(self.points))
            share = EASING_SHARE / count
            line = [(*base[:axis], level, *base[axis + 1 :]) for level in range(base[axis] + 1)]
            coarse = sorted({line[base[axis] * step // EASING_LEVELS] for step in range(EASING_LEVELS)})
            few = max(LEAST_EPISODES, round(share * sweep * self._affordable([base]) / len(coarse)))
            self._measure(coarse, few, share * sweep)
            self._home_in(line, share * (1 - sweep))
        return Frontier(self.play.env.id, [self.points[each] for each in sorted(self.points)], self.random)

    def _home_in(self, line: Sequence[Levels], share: float) -> None:
        """Spend that `share` of the whole on a few looks along `line`, which runs from low weights to high."""
        looks = int(np.clip(share * self._affordable([self._chosen(line)]) // LOOK, FEW_LOOKS, MANY_LOOKS))
        for left in reversed(range(looks)):
            chosen = self._chosen(line)
            more = max(LEAST_EPISODES, round(share / looks * self._affordable([chosen])))
            points = {level: self.points[each] for level, each in enumerate(line) if each in self.points}
            level = _worth_a_look(points, line.index(chosen), self.judge.budget, more, last=left < looks // FEW_LOOKS)
            self._measure([line[level]], more + (points[level].episodes if level in points else 0), share / looks)

    def _chosen(self, among: Sequence[Levels]) -> Levels:
        points = {each: self.points[each] for each in among if each in self.points}
        chosen = Frontier("", list(points.values()), self.random).choose(self.judge.budget)
        return next(each for each, point in points.items() if point is chosen)

    def _affordable(self, like: Sequence[Levels]) -> int:
        """The episodes that the whole survey could play, if all were as long as these."""
        return min(MOST_EPISODES, self.afford(float(np.mean([self.played[each]["frames"].mean() for each in like]))))

    def _measure(self, wanted: Sequence[Levels], count: int, share: float) -> None:
        """Bring each of those `wanted` up to `count` episodes, as that `share` of the work."""
        before = self.spent
        self.spent = self.spent + share
        lacking = {each: np.arange(len(self.played.get(each, {"seed": ()})["seed"]), count) for each in wanted}
        if not (rows := [each for each, numbers in lacking.items() for _ in numbers]):
            return
        weights = weight_at(torch.tensor(rows) / STEPS)
        numbers = np.concatenate(list(lacking.values()))
        found = self.play(numbers, weights, lambda done: self.show(before + share * done / len(rows)))
        for levels in dict.fromkeys(rows):
            first = rows.index(levels)
            own = {name: column[first:][: len(lacking[levels])] for name, column in found.items()}
            self.played[levels] = joined(self.played.get(levels), own)
            self.points[levels] = self._point(weights[first].tolist(), self.played[levels])

    def _point(self, weights: list[float], episodes: Episodes) -> Point:
        keys = self.play.agent.constraints
        judge = replace(self.judge, largest=self.play.env.extremes.largest)
        played = replace(self.play.circumstances(), policy=digest_of(self.play.agent.state_dict(), weights))
        scored = score(episodes, judge, played, counted=self.play.env.counted).unconfirmed()
        # So few episodes say little up to the worst cost, and a point proves nothing anyway.
        judgements = {
            key: replace(
                scored.judgements[key], interval=interval_of_seen(judge.measure, costs), likely=judge.likely(key, costs)
            )
            for key, costs in costs_of(episodes, judge.budget).items()
        }
        intervals = scored.intervals | {"cost_cvar95": interval_of_seen(CVAR95, episodes["cost"])}
        weight = dict(zip(keys, weights, strict=True)) if keys else weights[0]
        return Point(**vars(replace(scored, judgements=judgements, intervals=intervals)), weight=weight)


def _worth_a_look(points: dict[int, Point], level: int, budget: Budget, enough: int, last: bool) -> int:
    """The chosen `level`, until it has `enough` episodes, and at the `last`.

    Then a point that seems to earn more within the budget, if it has had fewer. Then halfway to the nearest point
    of lower weight that is in doubt: the return can be flat up to a neighbour, and rise just before the budget falls.
    """
    chosen = points[level]
    if last or chosen.episodes < enough or not is_within(chosen, budget):
        return level
    safer = min((each for each in points if each > level), default=level)
    if not is_sure(chosen, budget):
        return (level + safer) // 2
    rivals = [
        other
        for other, each in points.items()
        if is_within(each, budget) and each.mean_return > chosen.mean_return and each.episodes < chosen.episodes
    ]
    if rivals:
        return min(rivals, key=lambda other: abs(other - level))
    doubted = max((each for each in points if each < level and not is_sure(points[each], budget)), default=None)
    if doubted is None:
        return level
    halfway = (doubted + min(each for each in points if each > doubted) + 1) // 2
    return level if halfway in points else halfway
