"""A comparison as Matplotlib figures, made without pyplot and so without a display."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator
from numpy.typing import NDArray

from rsq.digits import number
from rsq.envs.counts import counts
from rsq.evaluation.scores import FIGURES, RESAMPLES, interval_of, unseen
from rsq.frontier import Frontier, bound_of, return_of, risk_of
from rsq.storage import replacing
from rsq.study.compare import Comparison, Row, distinct
from rsq.study.groups import Group

WIDTH = 11  # inches
CURVES = {
    "episode/return": "return",
    **{f"episode/{name}": f"{name} per episode" for name in counts()},
    "episode/cost": "episode cost",
    "cost_to_go": "predicted cost-to-go",
    "loss/quantile": "quantile loss",
    "loss/risk": "risk loss",
}
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#555555", "#8c6d31", "#9aa500")
MARKERS, DASHES = "osD^vPX", ("-", "--", ":", "-.")
PLAIN = "{x:,g}"
LOG_BEYOND = 30  # the ratio of largest to smallest at which an axis turns logarithmic
FRONTIER = (
    "A point is one risk weight on validation episodes, and its bar the risk's 95% interval. The budget is dashed, "
    "and the point that it picks is ringed."
)


class Plot(NamedTuple):
    title: str
    caption: str
    figure: Figure

    def image(self, kind: str) -> bytes:
        """As png, svg or pdf."""
        file, left_out = io.BytesIO(), ("CreationDate",) if kind == "pdf" else ("Date", "Creator", "Type", "Format")
        with _drawing():
            self.figure.savefig(file, format=kind, dpi=130, metadata=dict.fromkeys(left_out))
        return file.getvalue()

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(self.image(path.suffix[1:].lower()))


def plots(comparison: Comparison) -> dict[str, Plot]:
    """Those of `frontier`, `curves`, `pareto`, `loss_front` and `costs` that there is data for.

    If several environments were scored, `pareto` has a panel for each, and `costs` a panel for each row.
    """
    with _drawing():
        made = {
            "frontier": _frontiers(comparison),
            "curves": _curves(comparison),
            "pareto": _pareto(comparison),
            "loss_front": _loss_front(comparison),
            "costs": _costs(comparison),
        }
    return {name: plot for name, plot in made.items() if plot}


def frontier_plot(frontiers: Sequence[Frontier]) -> Plot:
    """Of one run, with a panel for each environment."""
    with _drawing():
        figure, panels = _grid(len(frontiers), 2, 4.2, 0)
        for axes, frontier in zip(panels, frontiers, strict=True):
            _trace(axes, frontier, COLOURS[0], MARKERS[0])
            for point in (frontier.points[0], frontier.choose(frontier.budget)):
                label = f"weight {point['weight']:.3g}" if point["weight"] else "cost ignored"
                place = risk_of(point), return_of(point)
                axes.annotate(label, place, (0, 11), textcoords="offset points", ha="center", fontsize=9)
            _frame(axes, [frontier])
    return Plot("The frontier", FRONTIER, figure)


def front(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The `points` that no other beats, where less is better on both axes, from left to right."""
    best: list[tuple[float, float]] = []
    for x, y in sorted(points):
        if not best or y < best[-1][1]:
            best.append((x, y))
    return best


def curve(group: Group, metric: str) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any] | None] | None:
    """The frames that every seed has logged `metric` over, its mean there, and with several seeds its band [2, n]."""
    logged = [
        [(row["frames"], row[metric]) for row in each.metrics if metric in row] for each in distinct(group.members)
    ]
    if not all(logged):
        return None
    series = [np.array(each).T for each in logged]
    frames = series[0][0]
    frames = frames[(frames >= max(x[0] for x, _ in series)) & (frames <= min(x[-1] for x, _ in series))]
    values = np.array([np.interp(frames, x, y) for x, y in series])
    seeds = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    return frames, values.mean(0), interval_of(values[seeds].mean(1)) if len(values) > 1 else None


def _frontiers(comparison: Comparison) -> Plot | None:
    found = [(group, each) for group in comparison.groups for run in distinct(group.members) for each in run.frontiers]
    if not (envs := list(dict.fromkeys(each.env for _, each in found))):
        return None
    figure, panels = _panels(comparison, len(envs), 2, 4, [group for group, _ in found])
    for group, frontier in found:
        _trace(panels[envs.index(frontier.env)], frontier, *_look(comparison, group)[:2])
    for axes, env in zip(panels, envs, strict=True):
        _frame(axes, [each for _, each in found if each.env == env])
    return Plot("Frontiers", f"A line for each run with a budget, in its own measure of risk. {FRONTIER}", figure)


def _trace(axes: Axes, frontier: Frontier, colour: str, marker: str) -> None:
    risks, returns = ([of(each) for each in frontier.points] for of in (risk_of, return_of))
    axes.plot(risks, returns, color=colour, marker=marker, markersize=4, linewidth=1.2)
    lows = [each["budget"]["interval"][0] for each in frontier.points]
    axes.hlines(returns, lows, [bound_of(each) for each in frontier.points], color=colour, alpha=0.35)
    chosen = frontier.choose(frontier.budget)
    axes.plot(risk_of(chosen), return_of(chosen), "o", color="black", markersize=13, fillstyle="none")


def _frame(axes: Axes, frontiers: Sequence[Frontier]) -> None:
    budgets = {each.budget for each in frontiers}
    for budget in budgets:
        axes.axvline(budget, color="black", linestyle="--", linewidth=1)
    if 0 < 5 * min(budgets) < max(risk_of(point) for each in frontiers for point in each.points):
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(budgets))))
        axes.xaxis.set_major_formatter(PLAIN)
    axes.set(title=_text(frontiers[0].env), xlabel="risk of the episode cost", ylabel="return")
    axes.margins(0.1)


def _curves(comparison: Comparison) -> Plot | None:
    lines = {
        metric: {group: line for group in comparison.groups if (line := curve(group, metric))} for metric in CURVES
    }
    idle = {name for name in counts() if not any(mean.any() for _, mean, _ in lines[f"episode/{name}"].values())}
    lines = {metric: each for metric, each in lines.items() if each and metric.partition("/")[2] not in idle}
    if not lines:
        return None
    figure, panels = _panels(comparison, len(lines), 3, 2.7, comparison.groups, dashes=True)
    for axes, (metric, each) in zip(panels, lines.items(), strict=True):
        for group, (frames, mean, band) in each.items():
            colour, _, dash = _look(comparison, group)
            axes.plot(frames, mean, color=colour, linestyle=dash, linewidth=1.4, marker="." * (len(frames) == 1))
            if band is not None:
                axes.fill_between(frames, *band, color=colour, alpha=0.18, linewidth=0)
        axes.set(title=CURVES[metric], xlabel="frames")
        axes.set_xlim(left=0)
        axes.xaxis.set(major_formatter=EngFormatter(sep=""), major_locator=MaxNLocator(5, steps=[1, 2, 5, 10]))
        if metric.startswith("loss/"):
            axes.set_yscale(_scale(np.concatenate([mean for _, mean, _ in each.values()])))
    caption = (
        "On each group's training environment, with exploration. A line is the mean over seeds and its band the 95% "
        "interval. One seed has no band."
    )
    return Plot("Training curves", caption, figure)


def _pareto(comparison: Comparison) -> Plot | None:
    scored = {env: rows for env, rows in comparison.by_env().items() if env}
    if not scored:
        return None
    figure, panels = _panels(comparison, len(scored), 2, 4, [row.group for rows in scored.values() for row in rows])
    for axes, (env, rows) in zip(panels, scored.items(), strict=True):
        hidden = unseen(episodes for row in rows for episodes in row.episodes)
        success = next(
            (next(iter(each.figures)) for name, each in counts().items() if name not in hidden), "return_mean"
        )
        _scatter(axes, comparison, rows, "cost_mean", success, better=-1)
        costs = [row.figures["cost_mean"].value for row in rows]
        if max(costs) > LOG_BEYOND * max(1, min(costs)):  # or else the safe groups would hide each other
            axes.set_xscale("symlog", linthresh=1, linscale=0.5)
            axes.xaxis.set_major_formatter(PLAIN)
        axes.set(title=_text(env), xlabel="mean episode cost", ylabel=FIGURES[success].title)
    caption = (
        "Up and left is better. Bars are 95% intervals and small marks single seeds. The dashed Pareto front joins "
        "the ringed groups, which no other beats on both."
    )
    return Plot("Success against cost", caption, figure)


def _loss_front(comparison: Comparison) -> Plot | None:
    by_size = sorted(comparison.rows, key=lambda row: len(row.members))
    rows = list({row.group: row for row in by_size if {"risk_loss", "quantile_loss"} <= set(row.figures)}.values())
    if not rows:
        return None
    figure, (axes,) = _panels(comparison, 1, 1, 4, [row.group for row in rows])
    _scatter(axes, comparison, rows, "risk_loss", "quantile_loss", better=1)
    x, y = ([each for row in rows for each in row.figures[name].by_seed] for name in ("risk_loss", "quantile_loss"))
    axes.set(xlabel="risk loss", ylabel="quantile loss", xscale=_scale(x), yscale=_scale(y))
    caption = (
        "The paper's front, for the groups whose loss has a risk term. Both are averages over training, and down and "
        "left is better. Losses are in each network's own units, so a smaller one does not show a safer policy."
    )
    return Plot("Quantile loss against risk loss", caption, figure)


def _costs(comparison: Comparison) -> Plot | None:
    rows = [row for row in comparison.rows if row.episodes]
    if not rows:
        return None
    figure, panels = _panels(comparison, len(rows), 2 if len(rows) in (2, 4) else 3, 2.6, [])
    for axes, row in zip(panels, rows, strict=True):
        costs = np.concatenate([episodes["cost"] for episodes in row.episodes])
        axes.hist(costs, 30, range=(0, 1.05 * costs.max() or 1), color=_look(comparison, row.group)[0], alpha=0.75)
        for name, title, dash in (("cost_var95", "VaR95", "--"), ("cost_cvar95", "CVaR95", "-")):
            value = row.figures[name].value
            axes.axvline(value, color="black", linestyle=dash, linewidth=1.2, label=f"{title} {number(value)}")
        axes.set(xlabel="episode cost", ylabel="episodes", yscale="log", ylim=(0.6, 8 * len(costs)))
        axes.yaxis.set(major_formatter=PLAIN, minor_locator=NullLocator())
        axes.set_title(f"{_text(row.group.label, 44)}\n{_text(f'on {row.env}', 44)}", fontsize=9)
        axes.legend(fontsize=8, framealpha=1, loc="upper right", ncols=2)
    caption = (
        "The evaluation episodes of all of a group's seeds, on a logarithmic axis so that the tail shows. As in "
        "the table, VaR and CVaR are those of each run, averaged over the seeds."
    )
    return Plot("Episode costs", caption, figure)


def _scatter(axes: Axes, comparison: Comparison, rows: list[Row], x: str, y: str, better: int) -> None:
    """Figure `y` against `x` with their front. `better` is 1 if less of `y` is better, and −1 if more is."""
    for row in rows:
        colour, marker, _ = _look(comparison, row.group)
        across, up = row.figures[x], row.figures[y]
        axes.plot(across.by_seed, up.by_seed, marker, color=colour, markersize=3.5, alpha=0.5)
        if across.interval and up.interval:
            axes.plot(across.interval, [up.value] * 2, [across.value] * 2, up.interval, color=colour, linewidth=1)
        axes.plot(across.value, up.value, marker, color=colour, markersize=7, zorder=3)
    xs, ys = np.array(front([(row.figures[x].value, better * row.figures[y].value) for row in rows])).T
    axes.plot(xs, better * ys, "o--", color="black", linewidth=1, markersize=14, fillstyle="none", label="front")
    axes.margins(0.08)


def _panels(
    comparison: Comparison, count: int, across: int, height: float, shown: list[Group], dashes: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, over a legend of the groups that are `shown`."""
    groups = [group for group in comparison.groups if group in shown]
    labels = [_text(group.label + " (one seed)" * (len(distinct(group.members)) == 1), 70) for group in groups]
    figure, panels = _grid(count, across, height, sum(label.count("\n") + 1 for label in labels))
    if groups:
        looks = [_look(comparison, group) for group in groups]
        handles = [
            Line2D([], [], color=colour, marker="" if dashes else marker, linestyle=dash if dashes else "")
            for colour, marker, dash in looks
        ]
        figure.legend(handles, labels, loc="outside lower center", ncols=min(2, count), frameon=False, fontsize=9)
    return figure, panels


def _grid(count: int, across: int, height: float, legend_lines: int) -> tuple[Figure, list[Axes]]:
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure((WIDTH if count > 1 else 0.7 * WIDTH, down * height + 0.2 * legend_lines), layout="constrained")
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
    return figure, panels


def _look(comparison: Comparison, group: Group) -> tuple[str, str, Any]:
    """A group's colour, marker and dashes, which are the same in every figure."""
    index = comparison.groups.index(group)
    return COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)], DASHES[index // len(COLOURS) % len(DASHES)]


def _scale(values: Any) -> str:
    return "log" if len(values) and 0 < LOG_BEYOND * min(values) < max(values) else "linear"


def _text(words: str, width: int = 60) -> str:
    """Wrapped, and not mistaken for mathematics."""
    return textwrap.fill(words, width, max_lines=4).replace("$", r"\$")


@contextlib.contextmanager
def _drawing() -> Iterator[None]:
    """Matplotlib's own style, whatever the user's is. An SVG keeps its text as text, for the browser's fonts."""
    with (
        matplotlib.style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "rsq"}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
