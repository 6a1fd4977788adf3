"""An environment, opened for a fit or an evaluation: where its copies run, and how many there can be."""

import contextlib
import difflib
from collections.abc import Iterable, Sequence
from typing import Any

from rsq.envs.gym import Gym
from rsq.envs.gym.review import Reviewed
from rsq.envs.gym.supply import Supply
from rsq.envs.gym.workers import Workers
from rsq.errors import InputError, say

MISSPELT = 0.75  # how near a key must be, in difflib's measure


class Opening:
    """Building it tries the environment out, and says so if it must play fewer copies than were asked for."""

    def __init__(self, options: Gym) -> None:
        self.id, self.processes = options.id, min(options.processes, options.count)
        with contextlib.ExitStack() as stack:
            self.supply: Any = stack.enter_context(contextlib.closing(Supply(options)))
            if self.processes > 1 and not self.supply.obstacle():
                self.supply = stack.enter_context(contextlib.closing(Workers(options, self.processes)))
            else:
                self.processes = 1
            most, reason = self.supply.examine()
            self.count = min(options.count, max(most, self.processes))
            if reason:
                say(f"rsq plays one copy of {self.id}{' in each process' * (self.processes > 1)}: {reason}")
            if options.constraints and not self.supply.alone:
                _look_for_keys(options, self.supply.search(options.constraints))
            self.close = stack.pop_all().close

    def batch(self, count: int, last: bool = False) -> Reviewed:
        """Closing the `last` closes all."""
        with contextlib.ExitStack() as stack:
            if last:
                stack.callback(self.close)
            batch = self.supply.batch(range(min(count, self.count)))
            stack.callback(self.supply.release, batch)
            sole = self.supply.alone and self.processes == 1
            return Reviewed(batch, self.supply, self.id, sole, stack.pop_all().close)


def unreported(options: Gym, batch: Reviewed, reported: Sequence[str]) -> dict[str, list[str]] | None:
    """The cost keys that have never been in `info`, and those that have. One of several keys must not be missing."""
    seen = batch.findings().seen | set(reported)
    if not seen >= set(options.cost_keys):
        seen |= batch.supply.search([key for key in options.cost_keys if key not in seen])
    if not (missing := [key for key in options.cost_keys if key not in seen]):
        return None
    if options.constraints:
        raise InputError(_never_reported(options.id, missing, seen))
    return {"keys": missing, "seen": sorted(map(str, seen))}


def _look_for_keys(options: Gym, seen: set[Any]) -> None:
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
