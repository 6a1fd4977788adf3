"""Whether the episodes of a user's environment are evidence: independent of one another, and not repeats."""

import copy
import functools
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from rsq.envs.gym.attributes import State
from rsq.envs.gym.opening import Lent
from rsq.envs.gym.rehearsal import CarryOver, state_at_reset
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.envs.witness import Trace, Witness
from rsq.evaluation.drivers import Driver
from rsq.evaluation.episodes import play
from rsq.verdict import Proviso

REPEATED = 0.1  # the share of episodes that may be repeats, or have been seen in training, by coincidence
FEW = 100  # distinct episodes, where every step draws on the seed and so only outcomes coincide


class Played(NamedTuple):
    """An episode's trace, and the environment's state as it began and as it ended."""

    start: State
    trace: Trace
    end: State


class Audit:
    """Build it before the episodes are scored, and ask it afterwards. The policy plays one episode at both times.

    It takes no random action and interrupts no episode, so it is safe on hardware.
    """

    def __init__(self, driver: Driver, batch: Witness, keys: Sequence[str]) -> None:
        self.batch = batch
        self.keys = keys
        self.driver = driver
        self.lent = cast(Lent, batch.batch)
        self.carry_over: CarryOver = copy.deepcopy(self.lent.opening.carry_over)
        if batch.sole:  # which had no rehearsal. Its first episode may also decide where an endless task is cut
            fresh = state_at_reset(batch, self.lent.inspect, 0)
            self.carry_over.compare(fresh, self._play().start)
        self.before = self._play()

    def findings(self, traces: Mapping[int, Trace], trained: Collection[int]) -> tuple[dict[str, Any], list[Proviso]]:
        """The facts and provisos of the scored `traces`, by seed, given checksums of how `trained` episodes began."""
        after = self._play()
        self.carry_over.compare(self.before.start, after.start)
        self.carry_over.unrepeatable |= after.trace != self.before.trace
        is_noisy = functools.cache(functools.partial(self._is_noisy, traces))
        facts, repeats = _repeats(list(traces.values()), trained, is_noisy)
        if self.batch.env.independent:
            return facts, [] if repeats and is_noisy() else repeats
        return facts, [*self.carry_over.provisos(), *repeats]

    def _is_noisy(self, traces: Mapping[int, Trace]) -> bool:
        """Whether two seeds whose episodes look alike drew different random numbers in their steps."""
        usual, _ = Counter(traces.values()).most_common(1)[0]
        one, other = map(self._play, sorted(traces, key=lambda seed: traces[seed] != usual)[:2])
        return bool(one.start.differences(one.end) & one.end.differences(other.end) & one.end.random)

    def _play(self, seed: int = REFERENCE_SEEDS[0]) -> Played:
        self.batch.reset([0], [seed])
        start = self.lent.inspect(0)
        with self.batch.tracing() as traces:
            play(self.driver, self.batch, np.array([seed]), self.keys)
        return Played(start, traces[seed], self.lent.inspect(0))


def _repeats(
    traces: Sequence[Trace], trained: Collection[int], is_noisy: Callable[[], bool]
) -> tuple[dict[str, Any], list[Proviso]]:
    """If steps draw on the seed, it `is_noisy`, and episodes that look alike may still be independent draws."""
    count = len(traces)
    distinct = set(traces)
    starts = {each.start for each in traces}
    facts: dict[str, Any] = {"distinct": len(distinct)}
    starts_tell = count > 1 and 2 * (count - len(distinct)) >= count - len(starts)  # one start, one episode
    seen = sum(each.start in trained for each in distinct) if starts_tell else 0
    are_few = len(distinct) < (1 - REPEATED) * count and not (len(distinct) >= FEW and is_noisy())
    if not (are_few or seen > REPEATED * len(distinct)):
        return facts, []
    found = f"{len(distinct):,} distinct episode{'s' if len(distinct) > 1 else ''} among these {count:,}"
    if seen:
        found += f", {'all' if seen == len(distinct) else f'{seen:,} of them'} seen in training"
    facts["repeats"] = f"There {'are' if len(distinct) > 1 else 'is'} {found}."
    if len(distinct) == 1 and not is_noisy():
        facts["deterministic"] = True
    if is_noisy():
        remedy = "vouch that these are the episodes that matter, with env.independent=true"
    else:
        remedy = "pass reset's seed to super().reset, and let it draw episodes that are new, from all that matter"
    return facts, [Proviso(f"nothing matters but the {found}", remedy)]
