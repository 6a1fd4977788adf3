"""Draw episodes of a goal task from above, side by side, as a GIF. Needs no display."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw

from rsq.evaluation import gif
from rsq.evaluation.film import Film
from rsq.evaluation.gif import HEADER, INK, MARGIN, MUTED, PAPER, RISK, RULE, SIDE, VIOLATION
from rsq.goal.arena.physics import GOAL_RADIUS, HAZARD_RADIUS
from rsq.goal.scenes import scenes

PICTURES = 250
MOST_SCENES = math.inf  # the trail needs them all
FOOTER = 88  # pixels
FINE = 3  # Pillow does not smooth edges, so shapes are drawn this much larger and scaled down
FRESH_FRAMES = 60  # the part of the trail that is drawn darker
VASE_HALF_SIDE = 0.1

FLOOR, HAZARD, VASE, GOAL = "#f4f5f8", "#b9b2f2", "#3db4d0", "#62cd82"
COLOURS = PAPER, FLOOR, RULE, INK, MUTED, HAZARD, VASE, GOAL, VIOLATION, RISK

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
    gif.write(_pictures(films, env_id, seed, times), len(times), out)


def _pictures(films: Sequence[Film], env_id: str, seed: int, times: NDArray[Any]) -> Iterator[Image.Image]:
    start = films[0].scenes[0]
    goals = [scene["goal"] for film in films for scene in film.scenes]
    reach = float(np.abs(np.vstack([start["agent"][:2], start["hazards"], start["vases"], *goals])).max()) + 0.45
    full_risk = float(np.nanmax(np.concatenate([[1.0], *(film.risk for film in films)])))
    outline = _outline(env_id)
    maps = [_Map(film, reach, outline) for film in films]
    page = gif.blank_page([film.name for film in films], f"{env_id}, seed {seed}", SIDE + FOOTER, SIDE - 170)
    _legend(ImageDraw.Draw(page))
    palette = _palette()
    for time in times:
        picture = page.copy()
        draw = ImageDraw.Draw(picture)
        for column, (film, view) in enumerate(zip(films, maps, strict=True)):
            left = gif.left_of(column)
            now = int(np.searchsorted(film.frames, time, "right")) - 1
            picture.paste(view.at(now), (left, HEADER))
            gif.text(draw, left + SIDE - 92, 27, f"goals {film.counts['goals'][now]:.0f}", INK, "r", 14)
            gif.total_cost(draw, left, film.cost[now])
            gif.gauge(draw, left, HEADER + SIDE + 23, film.risk[now], full_risk)
        gif.clock(picture, time)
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


def _legend(draw: ImageDraw.ImageDraw) -> None:
    left = MARGIN
    base = HEADER + SIDE + FOOTER - 32
    for label, colour in (("goal", GOAL), ("hazard", HAZARD), ("vase", VASE), ("violation", VIOLATION)):
        gif.text(draw, left, base + 1, "■" if colour == VASE else "●", colour, size=16)
        gif.text(draw, left + 19, base, label, INK)
        left += 36 + round(gif.font(12, False).getlength(label))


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
