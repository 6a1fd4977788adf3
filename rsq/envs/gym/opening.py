"""An environment, opened for a fit or an evaluation: where its copies run, and how many there can be."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rsq.envs.gym.supply import Supply
from rsq.envs.gym.workers import Workers
from rsq.errors import InputError, say

if TYPE_CHECKING:
    from rsq.envs.gym import Gym

MISSPELT = 0.75  # how near a key must be, in difflib's measure


class Opening:
    """Building it tries the environment out, and says so if it must play fewer copies than were asked for.

    `carry_over` is what that showed.
    """

    def __init__(self, options: "Gym") -> None:
        self.options = options
        self.processes = min(options.processes, options.count)
        with contextlib.ExitStack() as stack:
            local = stack.enter_context(contextlib.closing(Supply(options)))
            self.supply: Any = local
            if self.processes > 1 and not local.alone:
                self.supply = stack.enter_context(contextlib.closing(Workers(options, self.processes)))
            found = self.supply.examine()
            options.extremes.note(found.extremes.largest, found.extremes.longest)
            self.count = min(options.count, found.copies)
            self.carry_over = found.carry_over
            if self.count == 1 and self.supply is not local:
                self.supply.close()
                self.supply = local
            self.processes = 1 if self.supply is local else self.processes
            self.supply.adopt(found)
            if found.reason:
                say(f"rsq plays one copy of {options.id}: {found.reason}")
            if options.constraints and self.count > 1:
                _look_for_keys(options, self.reported(options.constraints))
            self.close = stack.pop_all().close

    def batch(self, count: int, last: bool = False) -> "Lent":
        """Closing the `last` closes all."""
        with contextlib.ExitStack() as stack:
            if last:
                stack.callback(self.close)
            batch = self.supply.batch(range(min(count, self.count)))
            stack.callback(self.supply.release, batch)
            return Lent(batch, self, stack.pop_all().close)

    def reported(self, sought: Sequence[str]) -> set[Any]:
        """The keys of `info`, after a search for those that are `sought`."""
        seen, largest = self.supply.search(sought)
        self.options.extremes.note(largest)
        return seen

    def unreported(self, known: Sequence[str]) -> dict[str, list[str]] | None:
        """The cost keys that have never been in `info`, and those that have. One of several must not be missing."""
        options = self.options
        seen = self.reported([key for key in options.cost_keys if key not in known]) | set(known)
        if not (missing := [key for key in options.cost_keys if key not in seen]):
            return None
        if options.constraints:
            raise InputError(_never_reported(options.id, missing, seen))
        return {"keys": missing, "seen": sorted(map(str, seen))}


class Lent:
    """A batch of an `opening`. Closing it gives it back."""

    def __init__(self, batch: Any, opening: Opening, close: Callable[[], None]) -> None:
        self._batch, self.opening, self.close = batch, opening, close
        self.spaces = batch.spaces
        self.observations = batch.observations
        self.masks = batch.masks
        self.sole = batch.sole
        self.reset = batch.reset
        self.step = batch.step
        self.state = batch.state
        self.inspect = batch.inspect
        self.render = batch.render

    @property
    def masked(self) -> bool:
        return self._batch.masked

    def window(self) -> int | None:
        return self.opening.supply.window(self._batch)


def _look_for_keys(options: "Gym", seen: set[Any]) -> None:
    """A key may come only with a violation, so one that is missing at first is an error only if it looks misspelt."""
    missing = [key for key in options.constraints if key not in seen]
    others = [str(key).lower() for key in seen - set(options.constraints)]
    if any(difflib.get_close_matches(key.lower(), others, cutoff=MISSPELT) for key in missing):
        raise InputError(_never_reported(options.id, missing, seen))
    if missing:
        say(f"Warning: in random play, {options.id} has not reported {_listed(missing)}, but {_listed(seen)}.")


def _never_reported(env_id: str, missing: list[str], seen: set[Any]) -> str:
    return (
        f"loss.budget: {env_id} never reported {_listed(missing)} in a step's info. It reported {_listed(seen)}. "
        "Mend the key, or report a cost of 0 on steps without a violation."
    )


def _listed(keys: Iterable[Any]) -> str:
    return ", ".join(sorted(map(repr, keys))) or "no key at all"
