"""Measure a frontier: play weights all along the dial, and then look closer where the budget falls."""

from typing import Any, cast

import numpy as np
import torch

from rsq.evaluation.episodes import Episodes
from rsq.evaluation.player import Player
from rsq.evaluation.scores import score
from rsq.frontier import Frontier, Point, is_sure, risk_of
from rsq.policy.dial import weight_at
from rsq.progress import progress

STEPS = 64  # places on the dial, after zero
SWEEP_SHARE, LOOKS = 0.5, 5  # of the episodes; the rest go to a few closer looks
FEW_PLACES, MANY_PLACES, ENOUGH = 9, 17, 100  # many, if each can have enough episodes
LEAST_EPISODES, MOST_EPISODES, RANDOM_EPISODES = 2, 20_000, 50
LEAST_SURVEY = LEAST_EPISODES * (FEW_PLACES + LOOKS)


def survey(play: Player, episodes: int) -> Frontier:
    """The frontier of an agent with a budget, from about `episodes` in all. Every weight plays the same series."""
    env, loss = play.env.id, cast(Any, play.agent.loss)
    played: dict[int, Episodes] = {}
    points: dict[int, Point] = {}

    def measure(places: Any, count: int) -> None:
        numbers = [(points[place]["episodes"] if place in points else 0) + np.arange(count) for place in places]
        weights = weight_at(torch.tensor(places) / STEPS)
        before = sum(point["episodes"] for point in points.values())
        found = play(np.concatenate(numbers), weights.repeat_interleave(count), lambda done: show(before + done, ""))
        for index, place in enumerate(places):
            own = {name: column[index * count :][:count] for name, column in found.items()}
            played[place] = {name: np.r_[played[place][name], own[name]] for name in own} if place in played else own
            points[place] = {"weight": float(weights[index]), **play.facts(), **score(played[place], loss)}
        frontier.points = [points[place] for place in sorted(points)]

    episodes = min(episodes, MOST_EPISODES)
    places = MANY_PLACES if episodes * SWEEP_SHARE >= MANY_PLACES * ENOUGH else FEW_PLACES
    few = max(LEAST_EPISODES, round(episodes * SWEEP_SHARE / places))
    more = max(LEAST_EPISODES, round(episodes * (1 - SWEEP_SHARE) / LOOKS))
    aimless = play(np.arange(min(few, RANDOM_EPISODES)), torch.full([min(few, RANDOM_EPISODES)], torch.nan))
    frontier = Frontier(env, [], float(aimless["return"].mean()))
    with progress(f"Measuring the frontier on {env}", places * few + LOOKS * more) as show:
        measure(list(range(0, STEPS + 1, STEPS // (places - 1))), few)
        for left in reversed(range(LOOKS)):
            measure([_worth_a_look(points, frontier.choose(loss.budget), loss.budget, more, last=not left)], more)
    return frontier


def _worth_a_look(points: dict[int, Point], chosen: Point, budget: float, enough: int, last: bool) -> int:
    """The `chosen` point's place until it is sure. Then halfway to a bolder neighbour that may be over the budget.

    That neighbour comes first if it lacks only episodes.
    """
    place = next(place for place, point in points.items() if point is chosen)
    bolder = max((each for each in points if each < place), default=place)
    over = not is_sure(points[bolder], budget)
    if over and not last and risk_of(points[bolder]) <= budget and 2 * points[bolder]["episodes"] < enough:
        return bolder
    if last or chosen["episodes"] < enough or risk_of(chosen) > budget or not over:
        return place
    if not is_sure(chosen, budget):
        safer = min((each for each in points if each > place), default=place)
        return (place + safer) // 2
    return (bolder + place + 1) // 2
