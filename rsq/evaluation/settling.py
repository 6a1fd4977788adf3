"""Play on until a verdict is known. Each look at the episodes gets a share of the chance of being wrong."""

import math
import time
from collections.abc import Callable

from rsq.evaluation.judge import LATER_CHANCE, MOST_EPISODES, Judge
from rsq.verdict import CHANCE, OPEN

LATER_LOOKS = (2000, 4500, 10_000, MOST_EPISODES)  # episodes. With the first and the main look, they spend 4.5%
SECOND_TRY = 0.1  # a policy that takes the place of one that failed gets this share of each chance: 0.45% in all


def looks(judge: Judge, first: int, share: float = 1.0) -> list[tuple[int, float]]:
    """The episodes at each look, from the `first` on, and its chance of a wrong verdict.

    Most of the chance goes to the main look: the earliest at which a rare failure has had its turn to show.
    """
    main = max(first, min(judge.measure.least(share * CHANCE), MOST_EPISODES))
    counts = sorted({first, main, *(each for each in LATER_LOOKS if each > 1.5 * main), max(main, MOST_EPISODES)})
    return [(count, share * (CHANCE if count == main else LATER_CHANCE)) for count in counts]


def settle(
    plan: list[tuple[int, float]], play: Callable[[int], int], look: Callable[[float], str], seconds: float = math.inf
) -> float:
    """Take the looks of `plan` until one decides, and return the chance that the last one had.

    `play` plays until there are at least so many episodes, and gives their number. `look` gives their verdict at a
    chance. The first look is always played in full. Once the `seconds` are spent, the next is taken early.
    """
    started, played, pace, spent = time.monotonic(), 0, 0.0, 0.0
    for count, chance in plan:
        seen = played
        while played < count:
            now = time.monotonic()
            more = int(min(count - played, (started + seconds - now) / pace)) if pace else count - played
            if more < 1:
                break
            before, played = played, play(played + more)
            pace = (time.monotonic() - now) / (played - before)
        if played == seen and chance <= spent:
            break
        spent = chance
        if look(chance) != OPEN or played < count:
            break
    return spent
