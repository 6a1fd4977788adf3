"""Any Gymnasium environment, named by id or passed from Python."""

from typing import Any, Self

from pydantic import Field, JsonValue, PrivateAttr

from rsq.envs.base import Batch, Copies, Environment
from rsq.envs.defaults import Defaults, Traits, for_spaces
from rsq.errors import InputError

DEFAULT_WINDOW = 1000


def id_of(env: Any) -> str:
    """Of what `rsq.fit` takes as `env`. Where that is no id, one in angle brackets, which can never be imported."""
    if hasattr(env, "step") and not isinstance(env, type):
        return f"<{type(getattr(env, 'unwrapped', env)).__name__}>"
    if not (isinstance(env, str) or callable(env)):
        raise InputError(f"env must be an id, a Gymnasium environment or a function that returns one, not {env!r}.")
    return env if isinstance(env, str) else f"<{getattr(env, '__name__', type(env).__name__).strip('<>')}>"


class Gym(Environment):
    """CartPole-v1, my_module:MyEnv-v0, ...: Gymnasium's, with a cost in `info` or as the third of six values."""

    count: Copies = 32
    cost_key: str = "cost"
    """The entry of `info` that holds a step's violation cost. A step without it costs nothing."""
    grid: int | None = Field(default=None, ge=2, le=1024)
    """Values along each axis of a Box of actions. Unset: an actor gives real values."""
    max_steps: int | None = Field(default=None, ge=1)
    """Episodes are cut and scored at this length. Unset: the environment's registered limit, or else 1,000."""
    kwargs: dict[str, JsonValue] = Field(default_factory=dict)
    """Keyword arguments for the environment."""

    _source: Any = PrivateAttr(default=None)

    def built_by(self, source: Any) -> Self:
        """These options, for a function, a class or an environment object that was passed from Python."""
        options = self.model_copy()
        options._source = source
        return options

    def make(self, count: int, threads: int = 1) -> Batch:
        from rsq.envs.gym.batch import GymBatch
        from rsq.envs.gym.stepper import Stepper, build

        envs = build(self.id, self._source, self.kwargs, count)
        steppers = [Stepper(env, self.cost_key, self.max_steps) for env in envs]
        return GymBatch(steppers, self.id, self.grid, self.action_repeat)

    def learning_defaults(self, frames: int, traits: Traits) -> Defaults:
        return for_spaces(frames, traits)

    def facts(self, batch: Any) -> dict[str, Any]:
        return {"window": next((env.limit for env in batch.envs if env.was_cut), None)}
