"""Any Gymnasium environment, named by id or passed from Python."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

from pydantic import Field, JsonValue, PrivateAttr

from rsq.envs.base import Batch, Copies, Environment, Extremes
from rsq.envs.gym.arguments import Held, Objects, is_object, plain_part, put_back
from rsq.envs.secrecy import PLACEHOLDER, hidden, scrubbed, secrets_in
from rsq.errors import InputError


def id_of(env: Any) -> str:
    """Of what `rsq.fit` takes as `env`. Where that is no id, one in angle brackets, which can never be imported."""
    if is_object(env):
        return f"<{type(env.unwrapped if hasattr(type(env), 'unwrapped') else env).__name__}>"
    if not (isinstance(env, str) or callable(env)):
        raise InputError(f"env must be an id, a Gymnasium environment or a function that returns one, not {env!r}.")
    return env if isinstance(env, str) else f"<{getattr(env, '__name__', type(env).__name__).strip('<>')}>"


class Gym(Environment):
    """CartPole-v1, my_module:MyEnv-v0, my_module:MyClass, ...: Gymnasium's, with a cost in `info`."""

    of_the_agent: ClassVar[set[str]] = Environment.of_the_agent | {"processes", "ordered"}

    count: Copies = 32
    processes: int = Field(default=1, ge=1, le=256)
    """Above 1, the copies are stepped in so many worker processes. Results do not change."""
    cost_key: str = "cost"
    """The entry of `info` that holds a step's cost, or its path, such as limits.0. A step without it costs nothing."""
    signed: bool = False
    """Whether a cost is a constraint g(x) ≤ 0, so that a negative one counts as zero."""
    grid: int | None = Field(default=None, ge=2, le=1024)
    """Values along each dimension of a Box of actions. Unset: an actor gives real values."""
    ordered: bool = True
    """Whether a Box of whole numbers with ten or more values, such as an order of 0 to 20, gets an actor."""
    max_steps: int | None = Field(default=None, ge=1)
    """Episodes are cut and scored at this length. Unset: its own limit; or 10,000, or 1,000 if it never ends."""
    kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments for the environment."""
    reset_options: dict[str, JsonValue] = Field(default_factory=dict)
    """The `options` that each `reset` is given."""

    _source: Any = PrivateAttr(default=None)
    _objects: Objects = PrivateAttr(default_factory=dict)
    _constraints: tuple[str, ...] = PrivateAttr(default=())
    _reported: tuple[str, ...] = PrivateAttr(default=())
    _opening: Any = PrivateAttr(default=None)

    def _with(self, **private: Any) -> Self:
        options = self.model_copy()
        for name, value in private.items():
            setattr(options, name, value)
        return options

    def built_by(self, source: Any) -> Self:
        """These options, for a function, a class or an environment object that was passed from Python."""
        return self._with(_source=source)

    def holding(self, objects: Objects) -> Self:
        """These options, with the Python objects that `kwargs` has stand-ins for."""
        return self._with(_objects=self._objects | objects)

    def costing(self, keys: Sequence[str]) -> Self:
        self.check_keys(keys)
        return self._with(_constraints=tuple(keys))

    def known_to_report(self, keys: Sequence[str]) -> Self:
        """These options, for an environment that has been seen to give these costs, which a safe policy may not see."""
        return self._with(_reported=tuple(keys))

    def filmed(self) -> Self:
        from rsq.envs.gym.sources import accepts

        drawn = {"render_mode": "rgb_array"} if accepts(self.source(), "render_mode") else {}
        return self.model_copy(update={"processes": 1, "kwargs": self.kwargs | drawn})

    @property
    def constraints(self) -> tuple[str, ...]:
        """The keys of several costs; none if there is one cost."""
        return self._constraints

    @property
    def cost_keys(self) -> tuple[str, ...]:
        return self._constraints or (self.cost_key,)

    @property
    def objects(self) -> Objects:
        return self._objects

    @property
    def thread_safe(self) -> bool:  # type: ignore[override]
        return self._opening is not None and self._opening.processes > 1

    def source(self) -> Any:
        """The function that builds one copy from the `arguments`, or else an environment object."""
        from rsq.envs.gym.sources import named

        return named(self.id, self.cost_key, self.max_steps) if self._source is None else self._source

    def arguments(self) -> dict[str, Any]:
        return put_back(self.kwargs, self._objects)

    def keeping_secrets(self) -> Self:
        """These options, with a placeholder in `kwargs` for each secret, which they hold as they hold an object."""
        secrets = {path: each for path, each in secrets_in(self.kwargs).items() if PLACEHOLDER not in str(each)}
        if not secrets:
            return self
        held = {path: Held(each, hidden(each, path[-1])) for path, each in secrets.items()}
        return self.holding(held).model_copy(update={"kwargs": hidden(self.kwargs)})

    def holds_objects(self) -> bool:
        """Whether some of its arguments can only come from Python."""
        return any(PLACEHOLDER not in str(each.plain) for each in self._objects.values())

    def scrubbed(self, message: str) -> str:
        return scrubbed(message, plain_part(self.arguments()))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Self]:
        """Its `count` is then the most copies that it can play faithfully."""
        from rsq.envs.gym.opening import Opening

        if self._opening:
            yield self
            return
        options = self.with_extremes(Extremes())
        with contextlib.closing(Opening(options)) as opening:
            yield options._with(_opening=opening).model_copy(update={"count": opening.count})

    def make(self, count: int, threads: int = 1) -> Batch:
        from rsq.envs.gym.opening import Opening

        if self._opening:
            return self._opening.batch(count)
        return Opening(self.with_extremes(Extremes()).model_copy(update={"count": count})).batch(count, last=True)

    def most_copies(self) -> int:
        return self._opening.most if self._opening else self.count

    def time_limit(self) -> int | None:
        return self._opening.time_limit if self._opening else None

    def cost_units(self) -> str:
        """Its bare name, which is the same for shop:Shop-v0, shop:Shop and the class passed from Python."""
        return re.sub(r"-v\d+$", "", self.id.rpartition(":")[2].strip("<>")).lower()

    def facts(self, batch: Any) -> dict[str, Any]:
        unreported = batch.opening.unreported(self._reported)
        return {"window": batch.window()} | ({"unreported": unreported} if unreported else {})
