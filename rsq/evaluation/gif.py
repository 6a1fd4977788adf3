"""What every GIF of episodes has: a titled panel for each film, lettering, and a gauge of the predicted risk."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from rsq.console.digits import number
from rsq.runs.storage import replacing

MILLISECONDS, CLOSING_MILLISECONDS = 70, 2500
SIDE, MARGIN, HEADER = 380, 14, 40  # pixels
COLOURS = PAPER, RULE, INK, MUTED, VIOLATION, RISK = "#ffffff", "#e0e3ea", "#1d2939", "#98a2b3", "#e11d3f", "#f5a019"


def write(pictures: Iterator[Image.Image], count: int, out: Path, milliseconds: int = MILLISECONDS) -> None:
    durations = [milliseconds] * (count - 1) + [CLOSING_MILLISECONDS]
    with replacing(out) as file:
        next(pictures).save(file, "GIF", save_all=True, append_images=pictures, duration=durations, loop=0)


def left_of(column: int) -> int:
    return MARGIN + column * (SIDE + MARGIN)


def blank_page(names: Sequence[str], caption: str, height: int, title_width: int) -> Image.Image:
    """With a column under each of `names`, and `height` pixels below them."""
    page = Image.new("RGB", (left_of(len(names)), HEADER + height), PAPER)
    draw = ImageDraw.Draw(page)
    for column, name in enumerate(names):
        text(draw, left_of(column), 27, shortened(name, title_width, 17, True), INK, size=17, bold=True)
    text(draw, MARGIN, page.height - 12, shortened(caption, page.width - 2 * MARGIN - 76), INK)
    return page


def clock(picture: Image.Image, time: float) -> None:
    text(ImageDraw.Draw(picture), picture.width - MARGIN, picture.height - 12, f"step {time:,.0f}", INK, "r")


def total_cost(draw: ImageDraw.ImageDraw, left: int, cost: float) -> None:
    text(draw, left + SIDE, 27, f"cost {number(cost)}", VIOLATION if cost else INK, "r", 14, bold=cost > 0)


def gauge(draw: ImageDraw.ImageDraw, left: int, base: int, risk: float, full: float) -> None:
    start, end = left + 96, left + SIDE - 42
    text(draw, left, base, "predicted risk", INK)
    if math.isnan(risk):
        text(draw, start, base, "none: this loss predicts no risk", MUTED)
        return
    draw.rectangle((start, base - 10, end, base), RULE)
    if risk > 0:
        draw.rectangle((start, base - 10, start + (end - start) * risk / full, base), RISK)
    text(draw, left + SIDE, base, f"{max(0.0, risk):.1f}", INK, "r")


def shortened(words: str, width: int, size: int = 12, bold: bool = False) -> str:
    """On one line, and cut at the start, since the runs of a sweep differ at the end."""
    words = " ".join(words.split())
    while font(size, bold).getlength(words) > width:
        words = "…" + words[2:]
    return words


def text(draw: Any, x: int, y: int, words: str, ink: str, align: str = "l", size: int = 12, bold: bool = False) -> None:
    draw.text((x, y), words, ink, font(size, bool(bold)), f"{align}s")


@functools.cache
def font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Matplotlib ships its fonts, so the picture is the same on every machine."""
    return ImageFont.truetype(
        Path(matplotlib.get_data_path(), "fonts/ttf", "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"), size
    )
