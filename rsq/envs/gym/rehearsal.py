"""Random play before the work begins. It shows whether copies may play side by side, and whether actions matter."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from rsq.envs.base import Batch, Step
from rsq.envs.gym.attributes import State
from rsq.envs.random_policy import HELD_STYLES, RANDOM_STYLES, random_episode
from rsq.envs.seeds import REFERENCE_SEEDS
from rsq.envs.witness import Trace, Witness
from rsq.errors import EnvironmentFailed, InputError
from rsq.verdict import Proviso

ENOUGH_STEPS, MOST_STEPS, SECONDS = 50, 1000, 0.25  # of the episodes that are played again
STEPS_BESIDE = 10
SEARCH_STEPS, SEARCH_SECONDS = 20_000, 5  # for any effect of an action
SEED_IT = "call super().reset(seed=seed) in reset, and draw every random number there or in step from self.np_random"
VOUCH = "or vouch for it with env.independent=true"


@dataclass
class CarryOver:
    """What stands against the rule that the same seed gives the same episode, from the same state."""

    attributes: set[str] = field(default_factory=set)
    """They differed between two resets with one seed."""
    generators: set[str] = field(default_factory=set)
    """Such attributes that hold a random generator."""
    opaque: set[str] = field(default_factory=set)
    """They cannot be compared."""
    hidden: bool = False
    unrepeatable: bool = False
    shared: bool = False
    """Whether another copy changed an episode."""

    def __bool__(self) -> bool:
        return bool(self.attributes or self.generators or self.unrepeatable or self.shared)

    def compare(self, earlier: State, later: State) -> None:
        carried = earlier.carried_into(later)
        self.generators |= carried & later.random
        self.attributes |= carried - later.random
        self.opaque |= later.opaque - later.iterators
        self.hidden |= later.hidden

    def explanation(self) -> str:
        """Why it is played on one instance, and how to change that."""
        return " ".join(f"{cause}. To mend that, {remedy}." for cause, _, remedy in self._faults())

    def provisos(self) -> Iterator[Proviso]:
        for _, condition, remedy in self._faults():
            yield Proviso(condition, f"{remedy}, {VOUCH}")
        if self.opaque:
            yield Proviso(
                f"nothing carries over between episodes in {_listed(self.opaque)}, which rsq cannot compare",
                "check that, and vouch for it with env.independent=true",
            )
        if self.hidden:
            yield Proviso(
                "its sub-environments, which rsq cannot see into, carry nothing over and drop no cost in a frame skip",
                f"hand over a function that builds one sub-environment, {VOUCH}",
            )

    def _faults(self) -> Iterator[tuple[str, str, str]]:
        """The cause, the proviso and the remedy of each thing that was seen to carry over."""
        generators = _listed(self.generators)
        names = _listed(self.attributes)
        if generators:
            cause = f"the generator in {generators} ignores the seed"
            cause += f", and {names} can differ after a reset with one seed" if names else ""
            yield cause, f"episodes are independent and alike, although {cause}", SEED_IT
        elif names:
            cause = f"reset(seed=...) does not put back {names}"
            remedy = f"set {names} anew in reset" + (", drawing only on self.np_random" if self.unrepeatable else "")
            yield cause, f"what carries over in {names} does not change the risk", remedy
        if self.shared:
            cause = "its copies share a simulator"
            remedy = "give each copy a simulator of its own"
            yield cause, "the simulator that its copies share keeps nothing between episodes", remedy
        elif self.unrepeatable and not (self.generators or self.attributes):
            cause = "the same seed did not give the same episode"
            yield cause, f"episodes are independent and alike, although {cause}", SEED_IT


def rehearse(pair: Witness, inspect: Callable[[int], State]) -> CarryOver:
    """Play a few episodes, and play them again: afterwards, with another copy beside, and on that other copy.

    `inspect` gives the state of a row.
    """
    found, later, other = CarryOver(), 1, 0  # a shared simulator belongs to the copy that was built last
    fresh = state_at_reset(pair, inspect, later)
    takes = _takes(pair, later)
    found.compare(fresh, used := state_at_reset(pair, inspect, later))
    found.compare(used, state_at_reset(pair, inspect, later))  # or a cycle could come round unseen

    def repeats(row: int, meanwhile: Callable[[], object] = int) -> bool:
        with contextlib.suppress(EnvironmentFailed):  # which did not happen the first time
            return all(_trace(pair, row, each, steps, meanwhile) == trace for each, (steps, trace) in takes.items())
        return False

    found.unrepeatable = not repeats(later)
    if found:
        return found
    alone = state_at_reset(pair, inspect, later)
    beside = itertools.islice(_wandering(pair, other), 2 * STEPS_BESIDE)
    with contextlib.suppress(EnvironmentFailed):
        list(itertools.islice(beside, STEPS_BESIDE))
    found.attributes |= alone.carried_into(inspect(later)) - alone.random
    found.shared = bool(found) or not repeats(later, lambda: next(beside, None))
    if not found:
        twin = state_at_reset(pair, inspect, other)
        found.attributes |= alone.carried_into(twin) - alone.random - twin.random
        found.unrepeatable = not repeats(other)
    return found


def state_at_reset(batch: Batch, inspect: Callable[[int], State], row: int) -> State:
    batch.reset([row], [REFERENCE_SEEDS[0]])
    return inspect(row)


def check_actions_matter(batch: Witness) -> None:
    """Refuse an environment whose episodes are the same whatever is done. A sole instance plays whole episodes."""
    deadline = time.monotonic() + SEARCH_SECONDS
    played = 0
    had_a_choice = False
    for index in itertools.count():
        styles = RANDOM_STYLES if batch.sole and not index else (*RANDOM_STYLES, *HELD_STYLES)
        most = None if batch.sole else SEARCH_STEPS if index else ENOUGH_STEPS
        traces: set[Trace] = set()
        for style in styles:
            with batch.tracing() as traced:
                for step in itertools.islice(random_episode(batch, 0, REFERENCE_SEEDS[0] - index, style), most):
                    played += int(step.frames[0])
                    had_a_choice |= batch.masks is None or _has_a_choice(batch.masks[0], step)
            traces.update(traced.values())
        if len(traces) > 1:
            return
        if index and (played > SEARCH_STEPS or time.monotonic() > deadline):
            break
    if had_a_choice:
        raise InputError(
            f"In {batch.env.id}, actions change nothing: in {played:,} steps, different actions gave the same "
            "observations, rewards and costs, as when a log is replayed. No policy can be learned or judged there. "
            "Make step depend on its action."
        )


def _has_a_choice(mask: Any, step: Step) -> bool:
    return mask.sum() > 1 and not (step.terminated[0] or step.truncated[0])


def _takes(pair: Witness, row: int) -> dict[int, tuple[int, Trace]]:
    """The steps and the trace of the starts of a few episodes, by seed."""
    takes: dict[int, tuple[int, Trace]] = {}
    deadline = time.monotonic() + SECONDS
    for seed in REFERENCE_SEEDS:
        with pair.tracing() as traces:
            for steps, _ in enumerate(random_episode(pair, row, seed), 1):
                if steps >= MOST_STEPS or (steps >= STEPS_BESIDE and time.monotonic() > deadline):
                    break
            takes[seed] = steps, traces[seed]
        if len(takes) > 1 and (sum(each for each, _ in takes.values()) >= ENOUGH_STEPS or time.monotonic() > deadline):
            break
    return takes


def _trace(batch: Witness, row: int, seed: int, steps: int, meanwhile: Callable[[], object]) -> Trace:
    with batch.tracing() as traces:
        for _ in itertools.islice(random_episode(batch, row, seed), steps):
            meanwhile()
        return traces[seed]


def _wandering(batch: Batch, row: int) -> Iterator[Any]:
    for seed in itertools.count(REFERENCE_SEEDS[-1] - 1, -1):
        yield from random_episode(batch, row, seed)


def _listed(names: set[str]) -> str:
    first, more = sorted(names)[:6], len(names) - 6
    return ", ".join(first) + (f" and {more} more" if more > 0 else "")
