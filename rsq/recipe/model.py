"""A recipe: everything that decides a run. The options of its parts are declared beside those parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from rsq.envs import Environment, environments
from rsq.losses import Loss, losses
from rsq.networks import Network, networks
from rsq.registry import Options, Registry, validate
from rsq.risk import Estimator, estimators

PARTS: dict[str, Registry[Any]] = {"env": environments, "loss": losses, "estimator": estimators, "network": networks}

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Share = Annotated[float, Field(ge=0, le=1)]


class Train(Options):
    """How the network learns. Schedules are shares of `frames`."""

    frames: int | None = Field(default=None, ge=1, le=10**12)
    """Environment steps, counted before action repeat. Unset: the environment's default."""
    frames_per_update: int | None = Field(default=None, ge=1)
    """Frames collected for each gradient step. Unset: the environment's default."""
    batch: int = Field(default=256, ge=2, le=65_536)
    """Transitions per gradient step."""
    buffer: int = Field(default=250_000, ge=1)
    """Transitions that the replay buffer holds."""
    gamma: float = Field(default=0.99, ge=0, le=1)
    """Discount per frame."""
    multistep: int = Field(default=3, ge=1, le=64)
    """Decisions whose costs are summed before bootstrapping."""
    learning_rate: float = Field(default=2e-3, gt=0, le=1)
    """Adam's step size."""
    decay: Share = 0.67
    """The closing share of training, over which the step size falls to nearly zero."""
    target_every: int = Field(default=32, ge=1)
    """Gradient steps between target updates."""
    target_mix: float = Field(default=1.0, gt=0, le=1)
    """The online network's share in a target update, the paper's η: 1 is hard, less is soft."""
    double: bool = True
    """Whether the online network picks the next action that the target network scores, as in double Q-learning."""
    epsilon_start: Share = 1.0
    """The chance of a random action at first."""
    epsilon_end: Share = 0.03
    """The chance of a random action after `explore`."""
    explore: Share = 0.1
    """The opening share of training, over which ε falls."""
    persistent: bool = False
    """Whether, during `explore`, a random action may be held for several decisions, which finds distant goals."""
    ramp: Share = 0.3
    """The opening share of training, over which the risk weights rise from zero."""
    scale_costs: bool = True
    """Whether the network predicts each cost in units of its typical discounted sum."""
    validation: float = Field(default=0.5, gt=0, le=100)
    """With a budget: the episodes spent measuring the frontier, as a share of training's and on top of them."""
    start_from: str | None = None
    """A run folder whose network and risk weight this run starts from."""
    device: str = Field(default="cpu", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")
    """Where the network learns: cpu, cuda, cuda:N, mps or auto."""
    threads: int = Field(default=2, ge=1, le=256)
    """Cores to use. With two or more, built-in environments step while the network learns. Results do not change."""
    checkpoint_seconds: float = Field(default=20, ge=0, le=86_400)
    """Time between checkpoints."""
    keep_replay: bool = False
    """Whether a finished run keeps its replay buffer in its last checkpoint."""


class Eval(Options):
    """The closing evaluation."""

    env: str | None = None
    """Where to score. Unset: the training environment and the one that it models, if any."""
    seeds: list[Seed] = Field(default=[0, 5, 10, 15, 20], min_length=1)
    """Each starts its own series of episodes."""
    episodes: int = Field(default=20, ge=0, le=1_000_000)
    """Episodes per seed; 0 skips the evaluation."""


class Wandb(Options):
    """Logging to Weights & Biases. What is unset here follows W&B's own settings, such as WANDB_PROJECT."""

    mode: Literal["auto", "online", "offline", "disabled"] = "auto"
    """`auto` is online after `wandb login`, and else offline. `online` does not undo `wandb offline`."""
    project: str | None = Field(default=None, max_length=128)
    """The W&B project. Unset everywhere: rsq."""
    entity: str | None = None
    """The W&B user or team."""
    group: str | None = None
    """The W&B group."""
    name: str | None = None
    """The run's name. Unset everywhere: its folder's."""
    tags: list[Annotated[str, Field(min_length=1, max_length=64)]] = Field(default_factory=list)
    """The run's tags."""

    @field_validator("project")
    @classmethod
    def _as_wandb_allows(cls, project: str | None) -> str | None:
        if set(project or "") & set("/\\#?%:"):
            raise ValueError("W&B allows none of / \\ # ? % : in a project's name")
        return project


class Recipe(Options):
    """The environment, the loss, the estimator, and how to train and score them."""

    seed: Seed = 0
    """Decides the first weights, exploration, sampling, and the training and validation episodes."""
    env: SerializeAsAny[Environment] = environments.make("arena")
    loss: SerializeAsAny[Loss] = losses.make("cvar")
    estimator: SerializeAsAny[Estimator] = estimators.make("kde")
    network: SerializeAsAny[Network] = networks.make("mlp")
    train: Train = Train()
    eval: Eval = Eval()
    wandb: Wandb = Wandb()

    @model_validator(mode="after")
    def _take_the_pace_of_the_environment(self) -> Self:
        frames = self.train.frames or self.env.default_frames
        suited = self.env.learning_defaults(frames)
        pace = self.train.frames_per_update or suited["train"]["frames_per_update"]
        object.__setattr__(self, "train", _defaulting(self.train, {"frames": frames, "frames_per_update": pace}))
        for name, defaults in suited.items():
            section, usual = getattr(self, name), type(self).model_fields[name].default
            # A part of the user's own may lack the option, or have given it another default.
            alike = (key for key in defaults if getattr(section, key, None) == getattr(usual, key))
            unset = {key: defaults[key] for key in alike if key not in section.model_fields_set}
            object.__setattr__(self, name, _defaulting(section, unset))
        return self

    def falling_back_on(self, settings: Mapping[str, Any], keys: Sequence[str]) -> Self:
        """This recipe with another's `settings`, for those of the dotted `keys` that were not given."""
        recipe = self
        for name, key in (each.split(".") for each in keys):
            section, saved = getattr(recipe, name), settings.get(name)
            if (
                isinstance(saved, dict)
                and key in saved.keys() & type(section).model_fields.keys() - section.model_fields_set
            ):
                value = getattr(validate(type(section), {**dict(section), key: saved[key]}), key)
                recipe = recipe.model_copy(update={name: _defaulting(section, {key: value})})
        return recipe


def _defaulting(section: Options, values: dict[str, Any]) -> Options:
    """A copy with `values`, which do not count as given."""
    copy = section.model_copy()
    vars(copy).update(values)
    return copy
