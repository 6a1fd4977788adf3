"""Measure a frontier: play weights of all levels, and then home in on where the budget falls.

With several budgets the weights first move together, and then each in turn is eased while the others stay. With
cost feedback, all that is done at thresholds of zero. Then the thresholds rise, at higher weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from rsq.console.progress import progress
from rsq.evaluation.episodes import Episodes
from rsq.evaluation.player import Player, joined
from rsq.evaluation.scores import is_cvar95, score
from rsq.losses.risk_weight import top_level, weight_at
from rsq.policy.release import judge_of
from rsq.runs.evidence.digest import digest_of
from rsq.runs.frontier import Frontier, Point, is_sure, is_within
from rsq.verdict import MOST_VALIDATION, SOLE, Budget, by_key, strain
from rsq.verdict.judge import Judge, costs_of
from rsq.verdict.measures import interval_of_seen

STEPS = 64  # levels, after zero
FEW_LEVELS, MANY_LEVELS, ENOUGH = 9, 17, 100  # many, if each can have enough episodes
SWEEP_SHARES = ((100, 2000), (0.15, 0.45))  # by the episodes in all: the fewer, the more go to the closer looks
FEW_LOOKS, MANY_LOOKS, LOOK = 5, 12, 8  # many, if each can have so many episodes
LEAST_EPISODES, RANDOM_EPISODES = 2, 50
LEAST_SURVEY = LEAST_EPISODES * (FEW_LEVELS + FEW_LOOKS)
EASING_SHARE, EASING_LEVELS = 0.5, 3  # with several budgets
FEEDBACK_SHARES = 0.2, 0.45, 0.05, 0.15  # for a grid, for homing in, for larger budgets, and for second looks
SECOND_LOOKS = 4
RAISES = 4, 14, 24, 36  # levels above the weight that suits a threshold of zero, since few episodes pass a higher one
THRESHOLDS, LARGER_THRESHOLDS = (0, 20, 36, 50, 64), (80, 96, 128, 192, 256)
EDGE = -0.15  # about how far from its budget, as a share of it, a risk can be confirmed

Levels = tuple[int, ...]
"""That of each constraint's weight, and with feedback then one for all thresholds, in steps up to the budget."""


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
        self.top = top_level(play.agent.weight)
        self.judge = replace(cast(Judge, judge_of(play.agent.loss)), worst_cost=play.env.most_cost())
        self.played: dict[Levels, Episodes] = {}
        self.points: dict[Levels, Point] = {}

    def frontier(self) -> Frontier:
        if self.play.agent.feedback:
            self._find_weights(1 - sum(FEEDBACK_SHARES), threshold=(0,))
            self._find_thresholds()
        else:
            self._find_weights(1, threshold=())
        return Frontier(self.play.env.id, [self.points[each] for each in sorted(self.points)], self.random)

    def _find_weights(self, whole: float, threshold: Levels) -> None:
        """With that share of the `whole` survey."""
        count = len(self.play.agent.weight)
        share = whole * (1 - EASING_SHARE if count > 1 else 1)
        diagonal = [(level,) * count + threshold for level in range(STEPS + 1)]
        self._measure(diagonal[:: STEPS // (FEW_LEVELS - 1)], LEAST_EPISODES, 0)  # a pilot, for the episodes' length
        episodes = share * self._affordable(list(self.played))
        sweep = float(np.interp(episodes, *SWEEP_SHARES))
        levels = MANY_LEVELS if episodes * sweep >= MANY_LEVELS * ENOUGH else FEW_LEVELS
        few = max(LEAST_EPISODES, round(episodes * sweep / levels))
        self.random = float(self.play.at_random(min(few, RANDOM_EPISODES))["return"].mean())
        self._measure(diagonal[:: STEPS // (levels - 1)], few, share * sweep)
        self._home_in(diagonal, share * (1 - sweep))
        for axis in range(count if count > 1 else 0):
            base = self._chosen(sorted(self.points))
            share = whole * EASING_SHARE / count
            line = [(*base[:axis], level, *base[axis + 1 :]) for level in range(base[axis] + 1)]
            self._sweep(
                sorted({line[base[axis] * step // EASING_LEVELS] for step in range(EASING_LEVELS)}), base, share * sweep
            )
            self._home_in(line, share * (1 - sweep))

    def _find_thresholds(self) -> None:
        """Find the weights at which an allowance pays best, and then the largest allowance that they can have."""
        for_grid, for_homing, for_larger, for_second_looks = FEEDBACK_SHARES
        base = self._chosen(sorted(self.points))
        raised = dict.fromkeys(tuple(min(STEPS, level + more) for level in base[:-1]) for more in RAISES)
        grid = [(*weights, threshold) for weights in raised for threshold in THRESHOLDS]
        self._sweep(grid, base, for_grid)
        weights = max(raised, key=lambda each: self._earned_at_the_edge([(*each, own) for own in THRESHOLDS]))
        self._home_in([(*weights, threshold) for threshold in reversed(range(STEPS + 1))], for_homing)
        self._sweep([(*weights, threshold) for threshold in LARGER_THRESHOLDS], base, for_larger)
        for _ in range(SECOND_LOOKS):  # among so many points, one with few episodes often wins by luck
            enough = round(for_second_looks * self._affordable([base]))
            self._measure([self._chosen(sorted(self.points))], enough, for_second_looks / SECOND_LOOKS)
        fewest = min(LOOK, *(self.points[each].episodes for each in grid))  # or the pilot's could serve another budget
        self.points = {each: point for each, point in self.points.items() if point.episodes >= fewest or not any(each)}

    def _earned_at_the_edge(self, line: Sequence[Levels]) -> float:
        """The return at which the points of `line`, by rising threshold, would near the budget."""
        points = [self.points[each] for each in line]
        limits = by_key(self.judge.budget)
        strains = [max(strain(risk, limits[key]) for key, risk in each.risks.items()) for each in points]
        if min(strains) > 0:
            return -math.inf
        returns = [np.mean(each.per_episode["return"][: min(own.episodes for own in points)]) for each in points]
        return float(np.interp(EDGE, np.maximum.accumulate(strains), np.maximum.accumulate(returns)))

    def _sweep(self, wanted: Sequence[Levels], like: Levels, share: float) -> None:
        """Deal that `share` of the whole out among those `wanted`, whose episodes are about as long as `like`'s."""
        self._measure(wanted, max(LEAST_EPISODES, round(share * self._affordable([like]) / len(wanted))), share)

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
        return min(MOST_VALIDATION, self.afford(float(np.mean([self.played[each]["frames"].mean() for each in like]))))

    def _measure(self, wanted: Sequence[Levels], count: int, share: float) -> None:
        """Bring each of those `wanted` up to `count` episodes, as that `share` of the work."""
        before = self.spent
        self.spent = self.spent + share
        lacking = {each: np.arange(len(self.played.get(each, {"seed": ()})["seed"]), count) for each in wanted}
        if not (rows := [each for each, numbers in lacking.items() for _ in numbers]):
            return
        shares = torch.tensor(rows) / STEPS
        points = weight_at(shares[:, : len(self.top)] * self.top)
        if feedback := self.play.agent.feedback:
            points = torch.cat([points, shares[:, -1:] * feedback.scale], -1)
        numbers = np.concatenate(list(lacking.values()))
        found = self.play(numbers, points, lambda done: self.show(before + share * done / len(rows)))
        for levels in dict.fromkeys(rows):
            first = rows.index(levels)
            own = {name: column[first:][: len(lacking[levels])] for name, column in found.items()}
            self.played[levels] = joined(self.played.get(levels), own)
            self.points[levels] = self._point(points[first].tolist(), self.played[levels])
        reference = max((each["return"] for each in self.played.values()), key=len)
        for levels, point in self.points.items():
            self.points[levels] = replace(point, assured=_assured(self.played[levels]["return"], reference))

    def _point(self, point: list[float], episodes: Episodes) -> Point:
        keys = self.play.agent.constraints
        judge = replace(self.judge, largest=self.play.env.extremes.largest)
        played = replace(self.play.circumstances(), policy=digest_of(self.play.agent.state_at(point)))
        scored = score(episodes, judge, played, counted=self.play.env.counted).unconfirmed()
        judged = scored.judgements
        # So few episodes say little up to the worst cost, and a point proves nothing anyway.
        judgements = {
            key: replace(judged[key], interval=interval_of_seen(judge.measure, own), likely=judge.likely(key, own))
            for key, own in costs_of(episodes, judge.budget).items()
        }
        intervals = scored.intervals | ({"cost_cvar95": judgements[SOLE].interval} if is_cvar95(judge) else {})
        count = len(self.top)
        scored = replace(scored, judgements=judgements, intervals=intervals)
        threshold = _keyed(keys, point[count:]) if point[count:] else None
        return Point(**vars(scored), weight=_keyed(keys, point[:count]), threshold=threshold)


def _keyed(keys: Sequence[str], values: list[float]) -> Budget:
    return dict(zip(keys, values, strict=True)) if keys else values[0]


def _assured(returns: NDArray[Any], reference: NDArray[Any]) -> float:
    """The low end of the mean of `returns`, less the luck that they share with the first of the `reference`'s.

    That is a control variate. Where a seed decides most of a return, it tells close points apart on few episodes.
    """
    shared = reference[: len(returns)]
    is_telling = len(returns) >= LOOK and shared.var() > 0
    slope = float(np.clip(np.cov(returns, shared, bias=True)[0, 1] / shared.var(), 0, 1)) if is_telling else 0.0
    variance = np.var(returns - slope * shared) / len(returns) + slope**2 * reference.var() / len(reference)
    return float(returns.mean() - slope * (shared.mean() - reference.mean()) - 1.96 * variance**0.5)


def _worth_a_look(points: dict[int, Point], level: int, budget: Budget, enough: int, last: bool) -> int:
    """The chosen `level`, until it has `enough` episodes, and at the `last`.

    If it is in doubt, then just short of the nearest safer point that is sure. If it is sure, a point that seems to
    earn more within the budget and has had fewer episodes; and then halfway to the nearest point of lower weight that
    is in doubt, since the return can be flat up to a neighbour, and rise just before the budget falls.
    """
    chosen = points[level]
    if last or chosen.episodes < enough or not is_within(chosen, budget):
        return level
    if not is_sure(chosen, budget):
        sure = min((each for each in points if each > level and is_sure(points[each], budget)), default=None)
        return level if sure is None else (max(each for each in points if each < sure) + sure + 1) // 2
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
