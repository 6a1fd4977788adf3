"""Part 1's training curves: the paper's three, and what the episodes earned and cost."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator
from page import COLOURS, panels, save
from sweeps import RECIPES

from rsq.study.compare import Row

METRICS = {
    "episode/return": "Episode return",
    "episode/cost": "Episode cost",
    "cost_to_go": "Predicted cost-to-go",
    "loss/risk": "Risk loss",
    "loss/quantile": "Quantile loss",
}
LOG_BEYOND = 100  # greatest over least
# The published risk-sensitive recipes train one and the same network. Dashes let each show through the next.
DASHES = ("-", "-", "-", "--", ":")
LOOKS = {name: (colour, dash) for name, colour, dash in zip(RECIPES, COLOURS, DASHES, strict=True)}


def draw_curves(blocks: dict[str, dict[str, Row]], figures: Path) -> None:
    """A line of panels for each block, which holds rows by recipe."""
    figure, grid = panels(len(blocks), len(METRICS), 12, 2.5)
    for line, (title, rows) in zip(np.array(grid).reshape(len(blocks), -1), blocks.items(), strict=True):
        line[0].set_ylabel(title)
        for axes, (metric, name) in zip(line, METRICS.items(), strict=True):
            for recipe, row in rows.items():
                _curve(axes, row, metric, *LOOKS[recipe])
            if metric == "loss/quantile" and 0 < LOG_BEYOND * axes.dataLim.ymin < axes.dataLim.ymax:
                axes.set_yscale("log")
            axes.set_title(name, fontsize=10)
            axes.xaxis.set(major_locator=MaxNLocator(3), major_formatter=EngFormatter(sep=""))
    for axes in grid[-len(METRICS) :]:
        axes.set_xlabel("frames")
    handles = [grid[0].plot([], [], dash, color=colour)[0] for colour, dash in LOOKS.values()]
    figure.legend(handles, LOOKS, loc="outside lower center", ncols=len(LOOKS), frameon=False)
    save(figure, figures / "training.png")


def _curve(axes: Axes, row: Row, metric: str, colour: str, dash: str) -> None:
    logs = [[(each["frames"], each[metric]) for each in member.metrics if metric in each] for member in row.members]
    if all(logs):
        frames = np.transpose(logs[0])[0]
        values = np.array([np.interp(frames, *np.transpose(log)) for log in logs])
        axes.fill_between(frames, values.min(0), values.max(0), color=colour, alpha=0.15, linewidth=0)
        axes.plot(frames, values.mean(0), color=colour, linestyle=dash, linewidth=1.4)
