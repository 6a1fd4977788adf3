"""Show an environment's own `rgb_array` frames side by side as a GIF, with the steps that cost marked."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from rsq.console.digits import number
from rsq.errors import InputError
from rsq.evaluation import gif
from rsq.evaluation.film import Film
from rsq.evaluation.gif import HEADER, INK, RULE, SIDE, VIOLATION

MOST_SCENES: float = 250
SHORTEST_MILLISECONDS, SLOWEST_MILLISECONDS = 5000, 400  # of a whole episode, and of a picture
BORDER, LINE, FOOTER = 6, 20, 36  # pixels


class NoFrames(InputError):
    """The environment cannot be drawn."""


def snapshot(batch: Any, row: int) -> Image.Image:
    """The copy's frame, scaled to fit a panel."""
    try:
        frame = batch.render(row)
    except InputError:
        raise
    except Exception as error:
        raise NoFrames(f"drawing raised {type(error).__name__}{f': {error}' if str(error) else ''}") from error
    if isinstance(frame, list) and frame and np.ndim(frame[-1]) == 3:  # the mode rgb_array_list
        frame = frame[-1]
    pixels = np.asarray(frame)
    if not (pixels.size and pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4) and pixels.dtype.kind in "uif"):
        raise NoFrames(f"it gave an array of shape {pixels.shape}" if pixels.ndim else f"it gave {frame!r:.40}")
    if pixels.dtype.kind == "f" and pixels.max() <= 1:
        pixels = 255 * pixels
    colours = np.broadcast_to(pixels[..., :3], (*pixels.shape[:2], 3))
    image = Image.fromarray(colours.clip(0, 255).astype(np.uint8))
    scale = SIDE / max(image.size)
    size = max(1, round(scale * image.width)), max(1, round(scale * image.height))
    return image.resize(size, Image.Resampling.NEAREST if scale >= 2 else Image.Resampling.LANCZOS)


def write_gif(films: Sequence[Film], env_id: str, seed: int, out: Path) -> None:
    """The panels share one clock, which stops at each picture of the longest film."""
    longest = max(films, key=lambda film: film.frames[-1])
    times = [time for time, scene in zip(longest.frames, longest.scenes, strict=True) if scene is not None]
    pace = int(np.clip(SHORTEST_MILLISECONDS / len(times), gif.MILLISECONDS, SLOWEST_MILLISECONDS))
    gif.write(_pictures(films, f"{env_id}, seed {seed}", times), len(times), out, pace)


def _pictures(films: Sequence[Film], caption: str, times: Sequence[float]) -> Iterator[Image.Image]:
    height = max(film.scenes[0].height for film in films)
    lines = 2 * max(len(film.by_constraint()) for film in films)
    page = gif.blank_page([film.name for film in films], caption, height + lines * LINE + FOOTER, SIDE - 220)
    risks = [risk for film in films for _, risk in film.by_constraint().values()]
    full_risk = float(np.nanmax(np.concatenate([[1.0], *risks])))
    palette = _palette(films)
    for before, time in itertools.pairwise([0, *times]):
        picture = page.copy()
        draw = ImageDraw.Draw(picture)
        for column, film in enumerate(films):
            left = gif.left_of(column)
            then, now = np.searchsorted(film.frames, [before, time], "right") - 1
            scene = next(each for each in film.scenes[now::-1] if each is not None)
            picture.paste(scene, (left + (SIDE - scene.width) // 2, HEADER))
            if film.cost[now] > film.cost[then]:
                draw.rectangle((left, HEADER, left + SIDE - 1, HEADER + height - 1), outline=VIOLATION, width=BORDER)
            gif.text(draw, left + SIDE - 102, 27, f"return {number(film.reward[now])}", INK, "r", 14)
            gif.total_cost(draw, left, film.cost[now])
            for index, (key, (cost, risk)) in enumerate(film.by_constraint().items()):
                base = HEADER + height + (2 * index + 1) * LINE
                _timeline(draw, left, base, key, film.frames / times[-1], cost, now)
                gif.gauge(draw, left, base + LINE - 3, risk[now], full_risk)
        gif.clock(picture, time)
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)


def _timeline(draw: ImageDraw.ImageDraw, left: int, base: int, key: str, shares: Any, cost: Any, now: int) -> None:
    """The whole episode, red at each decision that cost. `shares` are its moments, as shares of the longest one."""
    places = left + 96 + (SIDE - 138) * shares
    gif.text(draw, left, base, gif.shortened(key, 90), INK)
    draw.rectangle((places[0], base - 10, places[-1], base), RULE)
    for moment in np.flatnonzero(np.diff(cost) > 0):
        draw.rectangle((places[moment], base - 10, places[moment + 1], base), VIOLATION)
    draw.line((places[now], base - 13, places[now], base + 3), INK, 2)
    gif.text(draw, left + SIDE, base, number(cost[now]), VIOLATION if cost[now] else INK, "r")


def _palette(films: Sequence[Film]) -> Image.Image:
    """The lettering's colours and the scenes' commonest. With one palette, a GIF stores only the pixels that change."""
    paper, *inks = (np.array(ImageColor.getrgb(colour)) for colour in gif.COLOURS)
    own = np.array([paper, *inks, *(paper + (ink - paper) * share / 4 for ink in inks[1:] for share in (1, 2, 3))])
    scenes = [
        np.asarray(scene)[::4, ::4].reshape(-1, 3) for film in films for scene in film.scenes if scene is not None
    ]
    sample = Image.fromarray(np.concatenate(scenes)[None]).quantize(256 - len(own), Image.Quantize.MAXCOVERAGE)
    found = np.reshape(sample.getpalette() or (), (-1, 3))
    # Pillow matches colours to within a few levels, so one that close to the paper or an ink could take its place.
    distinct = np.abs(found[:, None] - [paper, *inks]).max(-1).min(-1) > 8
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.vstack([own, found[distinct]]).astype(np.uint8).tobytes())
    return palette
