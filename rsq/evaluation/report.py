"""Scores as a table for the terminal."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rsq.evaluation.scores import FIGURES, unseen


def print_scores(scores: Sequence[dict[str, Any]]) -> None:
    """A column for each environment, and then its verdict and worst episodes."""
    if not scores:
        return
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    table = Table("[95% interval]", *(score["env"] for score in scores), box=box.SIMPLE_HEAD, show_edge=False)
    table.add_row("episodes", *(str(score["episodes"]) for score in scores))
    hidden = unseen(score["per_episode"] for score in scores)
    for key, figure in FIGURES.items():
        if key not in hidden:
            table.add_row(figure.title, *(_with_interval(score[key], score["intervals"][key]) for score in scores))
    console.print(table)
    for score in scores:
        console.print(f"\n{score['env']}")
        if score["window"]:
            console.print(f"  Episodes that did not end were scored in windows of {score['window']:,} steps.")
        if budget := score["budget"]:
            measured = _with_interval(budget["risk"], budget["interval"])
            console.print(f"  Budget {budget['limit']:g}: {budget['verdict']}. The risk is {measured}.")
        if costly := [f"{each['seed']} (cost {number(each['cost'])})" for each in score["worst"] if each["cost"]]:
            console.print(f"  Worst episodes, by seed: {', '.join(costly)}")


def number(value: float) -> str:
    """Three significant digits, or all of those before the point."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _with_interval(value: float, interval: Sequence[float]) -> str:
    return f"{number(value)} [{number(interval[0])}, {number(interval[1])}]"
