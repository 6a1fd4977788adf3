"""An environment, opened for a fit or an evaluation: where its copies run, and how many there can be."""

import contextlib
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rsq.envs.base import Batch, Wrapper
from rsq.envs.gym.supply import SEARCH_SECONDS, SEARCH_STEPS, Supply
from rsq.envs.gym.workers import Workers
from rsq.envs.random_policy import random_episode
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.errors import InputError, say
from rsq.system.leniency import lenient

if TYPE_CHECKING:
    from rsq.envs.gym import Gym

CROWD = 256  # copies. A policy takes little longer to decide for them than for one


class Opening:
    """Building it tries the environment out, and says so if it must play fewer copies than were asked for.

    `carry_over` is what that showed. A fit plays `count` copies. An evaluation plays the `most`, which is more if they
    are light and the user has set no limit.
    """

    def __init__(self, options: "Gym") -> None:
        self.options = options
        self.processes = min(options.processes, options.count)
        with contextlib.ExitStack() as stack:
            stack.enter_context(lenient())
            local = stack.enter_context(contextlib.closing(Supply(options)))
            self.supply: Any = local
            if self.processes > 1 and not local.alone:
                self.supply = stack.enter_context(contextlib.closing(Workers(options, self.processes)))
            found = self.supply.examine()
            options.extremes.note(found.extremes.largest, found.extremes.longest)
            self.count = min(options.count, found.copies)
            self.most = CROWD if found.light and "count" not in options.model_fields_set else self.count
            self.carry_over = found.carry_over
            self.time_limit = found.time_limit if self.count > 1 else None  # a sole instance ends every episode
            if self.count == 1 and self.supply is not local:
                self.supply.close()
                self.supply = local
            self.processes = 1 if self.supply is local else self.processes
            self.supply.adopt(found)
            if found.reason:
                say(f"rsq plays one copy of {options.id}: {found.reason}")
            self.close = stack.pop_all().close

    def batch(self, count: int, last: bool = False) -> "Lent":
        """Closing the `last` closes all."""
        with contextlib.ExitStack() as stack:
            if last:
                stack.callback(self.close)
            batch = self.supply.batch(range(min(count, self.most)))
            stack.callback(self.supply.release, batch)
            return Lent(batch, self, stack.pop_all().close)

    def reported(self, sought: Sequence[str]) -> set[Any]:
        """The keys of `info`, after a search for those that are `sought`."""
        seen, largest = self.supply.search(sought)
        self.options.extremes.note(largest)
        return seen

    def check_cost_key(self, batch: Batch) -> None:
        """Refuse a cost key that random play never finds. A sole instance plays whole episodes of it on `batch`."""
        options = self.options
        deadline = time.monotonic() + SEARCH_SECONDS
        steps = 0
        while batch.sole and steps < SEARCH_STEPS and time.monotonic() < deadline:
            if self.reported(()) >= set(options.cost_keys):
                return
            steps += sum(1 for _ in random_episode(batch, 0, REFERENCE_SEEDS[0] - steps))
        seen = self.reported(options.cost_keys)
        if missing := [key for key in options.cost_keys if key not in seen]:
            raise InputError(_never_reported(options, missing, seen))

    def unreported(self, known: Sequence[str]) -> dict[str, list[str]] | None:
        """The cost keys that have never been in `info`, and those that have. One of several must not be missing."""
        options = self.options
        seen = self.reported([key for key in options.cost_keys if key not in known]) | set(known)
        if not (missing := [key for key in options.cost_keys if key not in seen]):
            return None
        if options.constraints:
            raise InputError(_never_reported(options, missing, seen))
        return {"keys": missing, "seen": sorted(map(str, seen))}


class Lent(Wrapper):
    """A batch of an `opening`. Closing it gives it back."""

    def __init__(self, batch: Any, opening: Opening, close: Callable[[], None]) -> None:
        super().__init__(batch)
        self.opening = opening
        self._close = close
        self.inspect = batch.inspect
        self.render = batch.render

    def close(self) -> None:
        self._close()

    def window(self) -> int | None:
        return self.opening.supply.window(self.batch)


def _never_reported(options: "Gym", missing: list[str], seen: set[Any]) -> str:
    return (
        f"{'loss.budget' if options.constraints else 'env.cost_key'}: {options.id} never reported {_listed(missing)} "
        f"in a step's info. It reported {_listed(seen)}. Mend the key, or report a cost of 0 on steps without a "
        "violation."
    )


def _listed(keys: Iterable[Any]) -> str:
    return ", ".join(sorted(map(repr, keys))) or "no key at all"
