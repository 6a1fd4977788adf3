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

from rsq.console.digits import number
from rsq.envs.counts import counts
from rsq.evaluation.scores import FIGURES, RESAMPLES, interval_of, unseen
from rsq.runs.frontier import Frontier
from rsq.runs.storage import replacing
from rsq.study.compare import Comparison, Estimate, Row, distinct
from rsq.study.groups import Group, printable
from rsq.verdict import by_key, spell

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
    "and the point that it picks is ringed. A star is a controller of your own."
)


class Plot(NamedTuple):
    title: str
    caption: str
    figure: Figure

    def image(self, kind: str) -> bytes:
        """As png, svg or pdf."""
        file = io.BytesIO()
        left_out = ("CreationDate",) if kind == "pdf" else ("Date", "Creator", "Type", "Format")
        with _drawing():
            self.figure.savefig(file, format=kind, dpi=130, metadata=dict.fromkeys(left_out))
        return file.getvalue()

    def write(self, path: Path) -> None:
        with replacing(path) as file:
            file.write(self.image(path.suffix[1:].lower()))


def plots(comparison: Comparison) -> dict[str, Plot]:
    """Those of `pareto`, `frontier`, `curves`, `loss_front` and `costs` that there is data for.

    `pareto` has a panel for each environment and risk that a budget bounds there, and `costs` a panel for each row.
    """
    with _drawing():
        made = {
            "pareto": _pareto(comparison),
            "frontier": _frontiers(comparison),
            "curves": _curves(comparison),
            "loss_front": _loss_front(comparison),
            "costs": _costs(comparison),
        }
    return {name: plot for name, plot in made.items() if plot}


def frontier_plot(frontiers: Sequence[Frontier]) -> Plot:
    """Of one run, with a panel for each environment and budget."""
    shown = [(each, key) for each in frontiers for key in by_key(each.budget)]
    with _drawing():
        figure, panels = _grid(len(shown), 2, 4.2, 0)
        for axes, (frontier, key) in zip(panels, shown, strict=True):
            _trace(axes, frontier, key, COLOURS[0], MARKERS[0])
            for point in (frontier.points[0], frontier.choose(frontier.budget)):
                label = f"weight {spell(by_key(point.weight)[key])}"
                label += "" if point.threshold is None else f", allowance {spell(by_key(point.threshold)[key])}"
                label = "cost ignored" if point is frontier.points[0] else label
                place = point.risks[key], point.mean_return
                behind = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.7}  # over a line or a point
                axes.annotate(label, place, (0, 13), textcoords="offset points", ha="center", fontsize=9, bbox=behind)
            _frame(axes, [frontier], key)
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
    if not (shown := list(dict.fromkeys((each.env, key) for _, each in found for key in by_key(each.budget)))):
        return None
    figure, panels = _panels(comparison, len(shown), 2, 4, [group for group, _ in found])
    for axes, (env, key) in zip(panels, shown, strict=True):
        here = [(group, each) for group, each in found if each.env == env and key in by_key(each.budget)]
        for group, frontier in here:
            _trace(axes, frontier, key, *_look(comparison, group)[:2])
        _frame(axes, [each for _, each in here], key)
    return Plot("Frontiers", f"A line for each run with a budget, in its own measure of risk. {FRONTIER}", figure)


def _trace(axes: Axes, frontier: Frontier, key: str, colour: str, marker: str) -> None:
    """Points with several weights, or with allowances, lie along no one line."""
    judged = [each.judgements[key] for each in frontier.points]
    returns = [each.mean_return for each in frontier.points]
    line = 1.2 if len(frontier.points[0].settings) == 1 else 0
    axes.plot([each.risk for each in judged], returns, color=colour, marker=marker, markersize=4, linewidth=line)
    axes.hlines(returns, *np.array([each.interval for each in judged]).T, color=colour, alpha=0.35)
    chosen = frontier.choose(frontier.budget)
    axes.plot(chosen.risks[key], chosen.mean_return, "o", color="black", markersize=13, fillstyle="none")
    for name, score in frontier.baseline.items():
        place = score.risks[key], score.figures["return_mean"]
        axes.plot(*place, "*", color=COLOURS[1], markersize=13, zorder=4)
        axes.annotate(_text(printable(name)), place, (9, -12), textcoords="offset points", color=COLOURS[1], fontsize=9)


def _frame(axes: Axes, frontiers: Sequence[Frontier], key: str) -> None:
    risks = [point.risks[key] for each in frontiers for point in each.points]
    _mark_budgets(axes, {by_key(each.budget)[key] for each in frontiers}, max(risks))
    axes.set(title=_text(frontiers[0].env), xlabel=f"risk of {_cost(key)}", ylabel="return")


def _mark_budgets(axes: Axes, budgets: set[float], greatest: float) -> None:
    """If the `greatest` risk is far beyond them, the axis turns logarithmic, or the safe would hide each other."""
    for budget in budgets:
        axes.axvline(budget, color="black", linestyle="--", linewidth=1)
    if 0 < 5 * min(budgets, default=0) < greatest:
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(budgets))))
        axes.xaxis.set_major_formatter(PLAIN)
    axes.margins(0.1)
    axes.autoscale_view()


def _cost(key: str) -> str:
    return _text(f"an episode's {printable(key) or 'cost'}")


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
            axes.plot(frames, mean, color=colour, linestyle=dash, linewidth=1.4, marker="." if len(frames) == 1 else "")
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
    if not (shown := list(dict.fromkeys((row.env, risk) for row in comparison.rows for risk in row.risks))):
        return None
    figure, panels = _panels(comparison, len(shown), 2, 4, [row.group for row in comparison.rows if row.risks])
    for axes, (env, risk) in zip(panels, shown, strict=True):
        rows = [row for row in comparison.by_env()[env] if risk in row.risks]
        hidden = unseen(episodes for row in rows for episodes in row.episodes)
        success = next(
            (next(iter(each.figures)) for name, each in counts().items() if name not in hidden), "return_mean"
        )
        _scatter(axes, comparison, {row: (row.risks[risk], row.figures[success]) for row in rows}, better=-1)
        budgets = {row.budgets()[risk] for row in rows if risk in row.budgets()}
        _mark_budgets(axes, budgets, max(row.risks[risk].value for row in rows))
        axes.set(
            title=_text(env or ""), xlabel=f"{_text(risk.name)} of {_cost(risk.key)}", ylabel=FIGURES[success].title
        )
    caption = (
        "Against the risk that a budget bounds, which is the upright line. Up and left is better. Bars are 95% "
        "intervals and small marks single seeds. The dotted front joins the ringed groups, which none beats on both."
    )
    return Plot("Success against risk", caption, figure)


def _loss_front(comparison: Comparison) -> Plot | None:
    by_size = sorted(comparison.rows, key=lambda row: len(row.members))
    rows = list({row.group: row for row in by_size if {"risk_loss", "quantile_loss"} <= set(row.figures)}.values())
    if not rows:
        return None
    figure, (axes,) = _panels(comparison, 1, 1, 4, [row.group for row in rows])
    _scatter(axes, comparison, {row: (row.figures["risk_loss"], row.figures["quantile_loss"]) for row in rows}, 1)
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


def _scatter(axes: Axes, comparison: Comparison, points: dict[Row, tuple[Estimate, Estimate]], better: int) -> None:
    """Each row's y against its x, with their front. `better` is 1 if less of y is better, and −1 if more is."""
    for row, (across, up) in points.items():
        colour, marker, _ = _look(comparison, row.group)
        axes.plot(across.by_seed, up.by_seed, marker, color=colour, markersize=3.5, alpha=0.5)
        if across.interval and up.interval:
            axes.plot(across.interval, [up.value] * 2, [across.value] * 2, up.interval, color=colour, linewidth=1)
        axes.plot(across.value, up.value, marker, color=colour, markersize=7, zorder=3)
    xs, ys = np.array(front([(x.value, better * y.value) for x, y in points.values()])).T
    axes.plot(xs, better * ys, "o:", color="black", linewidth=1, markersize=14, fillstyle="none", label="front")
    axes.margins(0.08)


def _panels(
    comparison: Comparison, count: int, across: int, height: float, shown: list[Group], dashes: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, over a legend of the groups that are `shown`."""
    groups = [group for group in comparison.groups if group in shown]
    labels = [
        _text(
            group.label + (" (one seed)" if len(distinct(group.members)) == 1 and not group.is_controller else ""), 70
        )
        for group in groups
    ]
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
