"""Draw episodes of a goal task from above, side by side, as a GIF. Needs no display."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from rsq.digits import number
from rsq.evaluation.film import Film
from rsq.goal.arena.physics import GOAL_RADIUS, HAZARD_RADIUS
from rsq.goal.scenes import scenes
from rsq.storage import replacing

PICTURES, MILLISECONDS, CLOSING_MILLISECONDS = 250, 70, 2500
SIDE, MARGIN, HEADER, FOOTER = 380, 14, 40, 88  # pixels
FINE = 3  # Pillow does not smooth edges, so shapes are drawn this much larger and scaled down
FRESH_FRAMES = 60  # the part of the trail that is drawn darker
VASE_HALF_SIDE = 0.1

COLOURS = PAPER, FLOOR, RULE, INK, MUTED, HAZARD, VASE, GOAL, VIOLATION, RISK = (
    "#ffffff", "#f4f5f8", "#e0e3ea", "#1d2939", "#98a2b3", "#b9b2f2", "#3db4d0", "#62cd82", "#e11d3f", "#f5a019"
)  # fmt: skip

# The left half of each robot's outline in its own axes, in metres, with the axis that it is mirrored along.
OUTLINES = {
    "Point": (1, [(0.15, 0.04), (0.09, 0.05), (0.05, 0.09), (0, 0.1), (-0.07, 0.07), (-0.1, 0)]),
    "Racecar": (1, [(0.22, 0.04), (0.16, 0.11), (-0.2, 0.11)]),
    "Car": (0, [(0.03, -0.175), (0.1, -0.09), (0.1, 0.05), (0.155, 0.05), (0.155, 0.16), (0.1, 0.16), (0.08, 0.12)]),
}


def snapshot(batch: Any, row: int) -> dict[str, NDArray[Any]]:
    return {name: places[row].copy() for name, places in scenes(batch).items()}


def write_gif(films: Sequence[Film], env_id: str, seed: int, out: Path) -> None:
    """The panels share one clock, one scale of length and one scale of risk."""
    last = max(film.frames[-1] for film in films)
    times = np.linspace(0, last, 1 + min(PICTURES, max(len(film.frames) - 1 for film in films))).round()
    pictures = _pictures(films, env_id, seed, times)
    durations = [MILLISECONDS] * (len(times) - 1) + [CLOSING_MILLISECONDS]
    with replacing(out) as file:
        next(pictures).save(file, "GIF", save_all=True, append_images=pictures, duration=durations, loop=0)


def _pictures(films: Sequence[Film], env_id: str, seed: int, times: NDArray[Any]) -> Iterator[Image.Image]:
    start = films[0].scenes[0]
    goals = [scene["goal"] for film in films for scene in film.scenes]
    reach = float(np.abs(np.vstack([start["agent"][:2], start["hazards"], start["vases"], *goals])).max()) + 0.45
    full_risk = float(np.nanmax(np.concatenate([[1.0], *(film.risk for film in films)])))
    outline = _outline(env_id)
    maps = [_Map(film, reach, outline) for film in films]
    page = Image.new("RGB", (MARGIN + len(films) * (SIDE + MARGIN), HEADER + SIDE + FOOTER), PAPER)
    _legend(ImageDraw.Draw(page), [film.name for film in films], f"{env_id}, seed {seed}")
    palette = _palette()
    for time in times:
        picture = page.copy()
        draw = ImageDraw.Draw(picture)
        for column, (film, view) in enumerate(zip(films, maps, strict=True)):
            left, now = MARGIN + column * (SIDE + MARGIN), int(np.searchsorted(film.frames, time, "right")) - 1
            picture.paste(view.at(now), (left, HEADER))
            _text(draw, left + SIDE - 92, 27, f"goals {film.counts['goals'][now]:.0f}", INK, "r", 14)
            cost = film.cost[now]
            _text(draw, left + SIDE, 27, f"cost {number(cost)}", VIOLATION if cost else INK, "r", 14, bold=cost > 0)
            _gauge(draw, left, film.risk[now], full_risk)
        _text(draw, picture.width - MARGIN, picture.height - 12, f"step {time:,.0f}", INK, "r")
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)


class _Map:
    """One film's floor, `reach` metres to each side of the origin. Its moments are asked for in order."""

    def __init__(self, film: Film, reach: float, outline: NDArray[Any]) -> None:
        self.film, self.reach, self.outline = film, reach, outline
        self.scale = FINE * SIDE / (2 * reach)
        self.path = self._pixels([scene["agent"][:2] for scene in film.scenes])
        self.violations = np.flatnonzero(np.diff(film.cost) > 0) + 1
        self.shown = 0
        self.floor = Image.new("RGB", (FINE * SIDE,) * 2, FLOOR)
        draw = ImageDraw.Draw(self.floor)
        for metre in range(-int(reach), int(reach) + 1, math.ceil(reach / 5)):
            draw.line(self._pixels([(metre, -reach), (metre, reach)]), RULE, FINE)
            draw.line(self._pixels([(-reach, metre), (reach, metre)]), RULE, FINE)
        for centre in self._pixels(film.scenes[0]["hazards"]):
            draw.ellipse(_box(centre, HAZARD_RADIUS * self.scale), HAZARD)

    def at(self, now: int) -> Image.Image:
        scene = self.film.scenes[now]
        ImageDraw.Draw(self.floor).line(self.path[self.shown : now + 1], MUTED, FINE)
        image = self.floor.copy()
        draw = ImageDraw.Draw(image)
        (goal,) = self._pixels([scene["goal"]])
        draw.ellipse(_box(goal, GOAL_RADIUS * self.scale), GOAL)
        draw.ellipse(_box(goal, GOAL_RADIUS * self.scale / 3), outline=PAPER, width=2 * FINE)
        for centre in self._pixels(scene["vases"]):
            draw.rectangle(_box(centre, VASE_HALF_SIDE * self.scale), VASE)
        fresh = np.searchsorted(self.film.frames, self.film.frames[now] - FRESH_FRAMES)
        draw.line(self.path[fresh : now + 1], INK, 2 * FINE, "curve")
        past = self.violations[self.violations <= now]
        for moment in past:
            draw.ellipse(_box(self.path[moment], 3 * FINE), VIOLATION)
        self._robot(draw, scene["agent"], violating=bool((past >= min(now, self.shown + 1)).any()))
        self.shown = now
        return image.reduce(FINE)

    def _robot(self, draw: ImageDraw.ImageDraw, pose: NDArray[Any], violating: bool) -> None:
        """The task has no walls: a robot that has left the floor is a ring at its edge."""
        (centre,) = self._pixels([pose[:2].clip(-self.reach, self.reach)])
        if np.abs(pose[:2]).max() > self.reach:
            draw.ellipse(_box(centre, 8 * FINE), PAPER, INK, 2 * FINE)
            return
        cos, sin = math.cos(pose[2]), math.sin(pose[2])
        if violating:
            draw.ellipse(_box(centre, 0.28 * self.scale), outline=VIOLATION, width=2 * FINE)
        draw.polygon(self._pixels(pose[:2] + self.outline @ [[cos, sin], [-sin, cos]]), VIOLATION if violating else INK)
        draw.ellipse(_box(centre, 0.03 * self.scale), PAPER)

    def _pixels(self, places: Any) -> list[tuple[float, float]]:
        return [((self.reach + x) * self.scale, (self.reach - y) * self.scale) for x, y in places]


def _outline(env_id: str) -> NDArray[Any]:
    """The corners [n, 2] of the robot that `env_id` names. The arena's is the car."""
    axis, half = next((shape for robot, shape in OUTLINES.items() if robot in env_id), OUTLINES["Car"])
    return np.vstack([half, np.array(half[::-1]) * np.where(np.arange(2) == axis, -1, 1)])


def _gauge(draw: ImageDraw.ImageDraw, left: int, risk: float, full: float) -> None:
    base, start, end = HEADER + SIDE + 23, left + 96, left + SIDE - 42
    _text(draw, left, base, "predicted risk", INK)
    if math.isnan(risk):
        _text(draw, start, base, "none: this loss predicts no risk", MUTED)
        return
    draw.rectangle((start, base - 10, end, base), RULE)
    if risk > 0:
        draw.rectangle((start, base - 10, start + (end - start) * risk / full, base), RISK)
    _text(draw, left + SIDE, base, f"{max(0.0, risk):.1f}", INK, "r")


def _legend(draw: ImageDraw.ImageDraw, names: list[str], caption: str) -> None:
    for column, name in enumerate(names):
        while _font(17, True).getlength(name) > SIDE - 170:
            name = "…" + name[2:]  # the runs of a sweep differ at the end
        _text(draw, MARGIN + column * (SIDE + MARGIN), 27, " ".join(name.split()), INK, size=17, bold=True)
    left, base = MARGIN, HEADER + SIDE + FOOTER - 32
    for label, colour in (("goal", GOAL), ("hazard", HAZARD), ("vase", VASE), ("violation", VIOLATION)):
        _text(draw, left, base + 1, "■" if colour == VASE else "●", colour, size=16)
        _text(draw, left + 19, base, label, INK)
        left += 36 + round(_font(12, False).getlength(label))
    _text(draw, MARGIN, base + 20, caption, INK)


def _text(draw: Any, x: int, y: int, text: str, ink: str, align: str = "l", size: int = 12, bold: bool = False) -> None:
    draw.text((x, y), text, ink, _font(size, bool(bold)), f"{align}s")


@functools.cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Matplotlib ships its fonts, so the picture is the same on every machine."""
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"DejaVuSans{'-Bold' * bold}.ttf"), size)


def _box(centre: tuple[float, float], radius: float) -> tuple[float, float, float, float]:
    return centre[0] - radius, centre[1] - radius, centre[0] + radius, centre[1] + radius


def _palette() -> Image.Image:
    """The colours and their blends. With one palette for all pictures, the GIF stores only the pixels that change."""
    pure = [np.array(ImageColor.getrgb(colour)) for colour in COLOURS]
    blends = [a + (b - a) * share / 5 for a, b in itertools.combinations(pure, 2) for share in range(1, 5)]
    # Pillow matches colours to within a few levels, so a blend that close to a pure colour could take its place.
    distinct = [blend for blend in blends if np.abs(blend - np.array(pure)).max(-1).min() > 8]
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.array(pure + distinct, np.uint8).tobytes())
    return palette
