"""Any Gymnasium environment, named by id or passed from Python."""

from typing import Any, ClassVar, Self

from pydantic import Field, JsonValue, PrivateAttr

from rsq.envs.base import Batch, Copies, Environment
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

    learning_defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "loss": {"anchor": 0.3},  # a user's worst cost is often a rare one
        "network": {"hidden": [128, 128]},
        "train": {"learning_rate": 1e-3, "explore": 0.3, "validation": 1.0, "persistent": True},
    }

    count: Copies = 16
    cost_key: str = "cost"
    """The entry of `info` that holds a step's violation cost. A step without it costs nothing."""
    grid: int = Field(default=3, ge=2, le=1024)
    """Values along each axis of a Box of actions."""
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

    @staticmethod
    def pace(frames: int) -> int:
        """A short run needs many steps for each frame, and a long one would be slow with as many."""
        return max(2, min(16, round(frames**0.5 / 40)))

    def window(self, batch: Any) -> int | None:
        return next((env.limit for env in batch.envs if env.was_cut), None)
