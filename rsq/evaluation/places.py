"""Where a run is played: its own environment, or another with the options that the two share."""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

from rsq.envs import Environment, environments
from rsq.envs.base import Batch
from rsq.envs.defaults import GRID
from rsq.envs.gym import Gym, id_of
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.recipe.protocol import Eval
from rsq.registry import import_user_module
from rsq.run import Run

SHARED_OPTIONS = ("action_repeat", "grid", "cost_key", "max_steps", "fast")


def environment_of(run: Run, env: Any, trust: bool) -> Environment:
    """The environment to play `run` on: `env` if the user named one, or else the one that its recipe names."""
    settings = run.settings()
    if env is None:
        env = settings["eval"]["env"] or settings["env"]["id"]
        run.check_import(env, trust)
    elif isinstance(env, str) and ":" in env:
        import_user_module(env.rpartition(":")[0])  # it may hold the run's other parts too
    return like(settings["env"], env)


def like(trained: dict[str, Any], env: Any) -> Environment:
    """`env`, which is an id or as for `rsq.fit`, with the options that it shares with the `trained` environment."""
    if not isinstance(env, str):
        return cast(Gym, like(trained, id_of(env))).built_by(env)
    env, kind = environments.resolve(env)
    trained = {"grid": GRID, **trained}  # one without the option lists its actions
    same = env.rpartition(":")[2] == trained["id"].rpartition(":")[2]
    names = [name for name in (trained if same else SHARED_OPTIONS) if name in trained and name in kind.model_fields]
    return environments.make(env, **{name: trained[name] for name in names})


def places_to_score(training: Environment, protocol: Eval, spaces: Spaces) -> list[Environment]:
    """Where a fit's closing evaluation plays. Call it before training, to find a mistake in `eval.env`."""
    if not protocol.episodes:
        return []
    trained = training.model_dump()
    if protocol.env in (None, training.id):
        modelled = None if protocol.env else training.models()
        return [training, *([like(trained, modelled)] if modelled else [])]
    try:
        env = like(trained, protocol.env)
        with contextlib.suppress(SimulatorMissing), batch_for(spaces, env, 1):  # a fit goes on without the simulator
            pass
    except InputError as error:
        raise InputError(f"eval.env: {str(error).removeprefix('env.id: ')}") from None
    return [env]


@contextlib.contextmanager
def batch_for(spaces: Spaces, env: Environment, episodes: int, threads: int = 1) -> Iterator[Batch]:
    """Enough copies of `env` for `episodes`, checked to have a policy's `spaces`."""
    with contextlib.closing(env.make(min(env.count, episodes), threads)) as batch:
        if not spaces.matches(batch.spaces):
            raise InputError(f"The policy is for {spaces}, but {env.id} has {batch.spaces}.")
        yield batch
