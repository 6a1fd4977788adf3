"""Scores and frontiers as tables for the terminal."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Column, Table

from rsq.console.digits import number
from rsq.evaluation.scores import FIGURES, unseen
from rsq.runs.frontier import Frontier
from rsq.verdict import spell
from rsq.verdict.score import Score

PLAIN: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False, "soft_wrap": True}


def print_scores(scores: Sequence[Score]) -> None:
    """A column for each environment, and then its verdict and worst episodes."""
    if not scores:
        return
    console = Console(**PLAIN)
    table = Table("[95% interval]", *(score.env for score in scores), box=box.SIMPLE_HEAD, show_edge=False)
    table.add_row("episodes", *(str(score.episodes) for score in scores))
    hidden = unseen(score.per_episode for score in scores)
    for key, figure in FIGURES.items():
        if key not in hidden:
            table.add_row(figure.title, *(_figure(score, key) for score in scores))
    console.print(table)
    for score in scores:
        console.print(f"\n{score.env}")
        for line in (*score.sentences(), *score.remarks()):
            console.print(f"  {line}")
        if costly := [f"{each['seed']} (cost {number(each['cost'])})" for each in score.worst if each["cost"]]:
            console.print(f"  Worst episodes, by seed: {', '.join(costly)}")


def print_stress(scores: Mapping[str, Score]) -> None:
    """A row for each of several conditions, and then what the verdicts rest on."""
    console = Console(**PLAIN)
    first = next(iter(scores.values()))
    risks = [f"{key} risk [95%]".strip() for key in first.judgements] or ["CVaR95 [95%]"]
    table = Table(first.env, "episodes", "return [95%]", *risks, "verdict", box=box.SIMPLE_HEAD, show_edge=False)
    for label, score in scores.items():
        measured = [_with_interval(each.risk, each.interval) for each in score.judgements.values()]
        figures = _figure(score, "return_mean"), *(measured or [_figure(score, "cost_cvar95")])
        table.add_row(label, f"{score.episodes:,}", *figures, score.verdict or "no budget")
    console.print(table)
    if first.judgements:
        console.print(f"  The budget is {spell(first.limits, '{:g}'.format)}.")
    for label, score in scores.items():
        for line in replace(score, conditions=None).remarks():
            console.print(f"  {label}: {line}")


def print_frontier(frontier: Frontier) -> None:
    """A row for each weight, and then what the run's budget picks."""
    console = Console(**PLAIN)
    chosen = frontier.choose(frontier.budget)
    hidden = unseen(point.per_episode for point in frontier.points)
    hidden |= {"return_mean", "cost_cvar95", "zero_cost_share"}
    if chosen.keys:
        hidden.add("cost_mean")
    shown = {key: figure.title for key, figure in FIGURES.items() if key not in hidden}
    style: dict[str, Any] = {"box": box.SIMPLE_HEAD, "show_edge": False, "collapse_padding": True}
    keys = chosen.judgements
    weights, risks = ([f"{key} {title}".strip() for key in keys] for title in ("weight", "risk [95%]"))
    allowances = [f"{key} allowance".strip() for key in keys if chosen.threshold is not None]
    titles: Any = (
        *weights,
        *allowances,
        "episodes",
        "return",
        *(Column(title, no_wrap=True) for title in risks),
        *shown.values(),
    )
    table = Table("", *titles, **style)
    for point in frontier.points:
        cells = (
            *(f"{each:.3g}" for each in point.settings),
            f"{point.episodes:,}",
            number(point.mean_return),
        )
        measured = (_with_interval(each.risk, each.interval) for each in point.judgements.values())
        table.add_row(
            "*" if point is chosen else "",
            *cells,
            *measured,
            *(number(point.figures[key]) if key in point.figures else "-" for key in shown),
        )
    console.print(f"The frontier on {frontier.env}")
    console.print(table)
    console.print(f"* For the budget of {spell(frontier.budget, '{:g}'.format)}. {frontier.price(chosen)}")
    flattered = "These episodes chose the policy, so here its budget is not confirmed. The verdict is `rsq eval`'s."
    for line in (*frontier.doubts(chosen, frontier.budget), flattered, *chosen.remarks()):
        console.print(f"  {line}")
    for name, score in frontier.baseline.items():
        console.print(" ".join([f"{name} earns {_figure(score, 'return_mean')}.", *score.sentences()]))


def _figure(score: Score, key: str) -> str:
    return _with_interval(score.figures[key], score.intervals[key]) if key in score.figures else "-"


def _with_interval(value: float, interval: Sequence[float]) -> str:
    return f"{number(value)} [{number(interval[0])}, {number(interval[1])}]"
