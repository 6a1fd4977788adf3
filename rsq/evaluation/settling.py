"""Play on until a verdict is known. Its test may be read at any time, so only the price of a look matters."""

import math
import time
from collections.abc import Callable

from rsq.verdict import MOST_EPISODES, MOST_NEEDED
from rsq.verdict.judge import Costs

PATIENCE = 1000  # episodes, all of one cost that is too near the budget for any number of them to tell
ENOUGH_TO_TELL, HOPELESS = 5000, 2 * MOST_EPISODES  # episodes that were played, and that would be needed
LEAST_GROWTH = 0.1  # of the episodes so far, between two looks


def settle(
    play: Callable[[int], Costs], needs: Callable[[Costs], int], first: int, copies: int, seconds: float
) -> None:
    """Play the `first` episodes, and go on while the verdict `needs` more, for up to `seconds` in all.

    With such a limit, it takes up to twice as long if that should decide, and gives up once no limit would do.
    `play` plays about so many more, on that many `copies`, and gives the costs of all so far.
    """
    started = time.monotonic()
    played = 0
    more = first
    while more >= 1:
        began, costs = time.monotonic(), play(more)
        before = played
        played = len(next(iter(costs.values())))
        pace = max(time.monotonic() - began, 1e-9) / (played - before)
        needed = needs(costs) if seconds else 0
        is_stuck = needed >= MOST_NEEDED and all(each.min() == each.max() for each in costs.values())
        if not needed or (is_stuck and played >= PATIENCE):
            return
        if played >= ENOUGH_TO_TELL and played + needed > HOPELESS and seconds < math.inf:
            return
        left = started + seconds - time.monotonic()
        if needed * pace <= left + seconds:
            left += seconds
        wanted = max(min(needed, played), LEAST_GROWTH * played, copies)
        more = int(min(wanted, MOST_EPISODES - played, left / pace))
