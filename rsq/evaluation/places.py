"""Where a run is played: its own environment, or another with the options that the two share."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rsq.envs import Environment, environments
from rsq.envs.base import GRID
from rsq.envs.gym import Gym, id_of, is_object
from rsq.envs.gym.arguments import KWARGS, PLACEHOLDER, Objects, set_apart
from rsq.envs.gym.opening import Lent
from rsq.envs.gym.rehearsal import state_at_reset
from rsq.envs.gym.sources import is_harmless, takes
from rsq.envs.safety.installation import SimulatorMissing
from rsq.envs.secrecy import hidden
from rsq.envs.spaces import Spaces
from rsq.envs.witness import Witness
from rsq.errors import InputError, say
from rsq.recipe.protocol import Eval
from rsq.registry import import_user_module, validate
from rsq.runs.evidence import Evidence
from rsq.runs.folder import Run
from rsq.verdict.score import Circumstances

SHARED_OPTIONS = (
    "action_repeat",
    "grid",
    "ordered",
    "cost_key",
    "signed",
    "max_steps",
    "fast",
    "processes",
    "worst_cost",
)


class Place(NamedTuple):
    """An environment, and the `conditions` in which it differs from the run's. It is `named` if its id tells which."""

    env: Environment
    conditions: Mapping[str, Any] = {}
    named: bool = True

    def identity(self, batch: Witness, evidence: Evidence) -> Circumstances:
        """What a score says of where it was played. An environment's attributes tell what its name does not."""
        conditions = dict(self.conditions)
        same_as = None
        trained_on = evidence.run.settings()["env"]["id"]
        if isinstance(batch.batch, Lent) and not (self.named and self.env.id == trained_on):
            state = state_at_reset(batch, batch.batch.inspect, 0)
            trained = evidence.data["signature"]
            if trained and not conditions and state.signature(set(trained["without"])) == trained["signature"]:
                same_as = None if self.env.id == trained_on else trained_on
            elif not self.named:
                conditions["signature"] = state.signature(state.random)
        return Circumstances(env=self.env.id, conditions=conditions or None, same_as=same_as)


def place_of(
    run: Run,
    env: Any,
    trust: bool,
    kwargs: Mapping[str, Any] | None = None,
    reset_options: Mapping[str, Any] | None = None,
) -> Place:
    """The environment to play `run` on: `env` if the user named one, or else the one that its recipe names.

    `kwargs` and `reset_options` change or add to those that it takes over from the run.
    """
    settings, objects = run.settings(), Objects()
    if is_the_runs := env is None:
        env = settings["eval"]["env"] or settings["env"]["id"]
        run.check_import(env, trust)
    elif isinstance(env, str) and ":" in env:
        import_user_module(env.rpartition(":")[0])  # it may hold the run's other parts too
    if not isinstance(kwargs, Mapping | None):
        raise InputError(f"kwargs should be a dict of the environment's arguments, not {kwargs!r}.")
    options = like(settings["env"], env, set_apart(kwargs or {}, objects, KWARGS))
    if not isinstance(options, Gym):
        if reset_options:
            raise InputError(f"reset_options: {options.id} takes none.")
        return Place(options)
    options = options.holding(objects).keeping_secrets()
    if run.left_open("env.count"):
        options.model_fields_set.discard("count")
    if is_the_runs and not trust and ":" in env and not is_harmless(options.source()):
        raise InputError(
            f"{run.path} names {env!r}, and calling it would run code with the run's arguments. If you trust it, "
            "pass --trust (trust=True in Python). An environment can also be named with --env."
        )
    trained = hidden(settings["env"].get("kwargs", {}))
    conditions = {"kwargs": options.kwargs} if kwargs and options.kwargs != trained else {}
    changed = validate(Gym, {"reset_options": {**options.reset_options, **(reset_options or {})}}).reset_options
    if changed != options.reset_options:
        conditions["reset_options"] = changed
        options = options.model_copy(update={"reset_options": changed})
    has_no_name = is_object(env) or not (isinstance(env, str) or getattr(env, "__name__", "").isidentifier())
    is_unwrapped = is_object(env) and options.id == f"<{type(env).__name__}>"
    if options.id == settings["env"]["id"] and (is_unwrapped or not has_no_name):
        options = options.known_to_report(_costs_met(run, options.cost_key))
    has_other_objects = any(PLACEHOLDER.search(str(each.plain)) for each in objects.values())
    return Place(options, conditions, named=not (has_no_name or has_other_objects))


def _costs_met(run: Run, cost_key: str) -> list[str]:
    """The keys of the costs that training met."""
    names = {name for row in run.metrics() for name, value in row.items() if value > 0}
    several = [name.removeprefix("episode/cost.") for name in names if name.startswith("episode/cost.")]
    return several or ([cost_key] if "episode/cost" in names else [])


def like(trained: dict[str, Any], env: Any, kwargs: Mapping[str, Any] | None = None) -> Environment:
    """`env`, which is an id or as for `rsq.fit`, with the options that it shares with the `trained` environment.

    It gets those of that one's arguments that it takes, and then `kwargs`.
    """
    name, kind = environments.resolve(id_of(env))
    trained = {"grid": GRID, **trained}  # one without the option lists its actions
    same = name.rpartition(":")[2] == trained["id"].rpartition(":")[2]
    shared = list(trained) if same else list(SHARED_OPTIONS)
    if trained.get("count") == 1:  # it may be hardware too
        shared.append("count")
    options = environments.make(
        name, **{key: trained[key] for key in shared if key in trained.keys() & kind.model_fields}
    )
    if not isinstance(options, Gym):
        if kwargs:
            raise InputError(f"kwargs: {name} takes no arguments.")
        return options
    options = options if isinstance(env, str) else options.built_by(env)
    given = trained.get("kwargs", {})
    if given and not (same and isinstance(env, str)):
        source = options.source()
        if left := [key for key in given if not takes(source, key)]:
            say(f"{name} is played without the run's env.kwargs {', '.join(left)}, which it sets itself or lacks.")
        given = {key: value for key, value in given.items() if key not in left}
    return options.model_copy(update={"kwargs": _merged(given, kwargs or {})})


def _merged(given: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A change replaces an argument whole, unless it only gives secrets again."""
    merged = {**given, **changes}
    for key, change in changes.items():
        if isinstance(change, dict) and isinstance(old := given.get(key), dict):
            filled = _merged(old, change)
            merged[key] = filled if hidden(filled) == hidden(old) != filled else change
    return merged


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
        if isinstance(training, Gym):
            env = (env.holding(training.objects) if isinstance(env, Gym) else env).costing(training.constraints)
        # A fit goes on without the simulator.
        with contextlib.suppress(SimulatorMissing), batch_for(spaces, env, 1):
            pass
    except InputError as error:
        raise InputError(f"eval.env: {str(error).removeprefix('env.id: ')}") from None
    return [env]


@contextlib.contextmanager
def batch_for(spaces: Spaces | None, env: Environment, episodes: int, threads: int = 1) -> Iterator[Witness]:
    """Enough copies of `env` for `episodes`, checked to have a policy's `spaces`."""
    with contextlib.closing(env.make(min(env.most_copies(), episodes), threads)) as batch:
        if spaces and not spaces.matches(batch.spaces):
            raise InputError(f"The policy is for {spaces}, but {env.id} has {batch.spaces}.")
        yield Witness(batch, env)
