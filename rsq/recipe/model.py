"""A recipe: everything that decides a run. The options of its parts are declared beside those parts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from rsq.envs import Environment, environments
from rsq.envs.defaults import GRID, Traits
from rsq.losses import Loss, losses
from rsq.networks import Network, networks
from rsq.recipe.protocol import Eval, Seed
from rsq.registry import Options, Registry, validate
from rsq.risk import Estimator, estimators

PARTS: dict[str, Registry[Any]] = {"env": environments, "loss": losses, "estimator": estimators, "network": networks}

Section = TypeVar("Section", bound=Options)
Share = Annotated[float, Field(ge=0, le=1)]


class Train(Options):
    """How the network learns. Schedules are shares of `frames`."""

    frames: int | None = Field(default=None, ge=1, le=10**12)
    """Environment steps, counted before action repeat. Unset: the environment's default."""
    frames_per_update: int | None = Field(default=None, ge=1)
    """Frames collected for each gradient step. Unset: the environment's default."""
    lanes: int = Field(default=1, ge=1, le=256)
    """Where a run has the frames, its copies come in multiples of this, so that worker processes share them evenly."""
    batch: int = Field(default=256, ge=2, le=65_536)
    """Transitions per gradient step."""
    buffer: int = Field(default=250_000, ge=1)
    """Transitions that the replay buffer holds."""
    gamma: float = Field(default=0.99, ge=0, le=1)
    """Discount per frame."""
    multistep: int = Field(default=3, ge=1, le=64)
    """Decisions whose costs are summed before bootstrapping."""
    multistep_until: Share = 1.0
    """The opening share of training whose transitions are such sums. Later ones are of one decision."""
    pessimism_from: Share = 0.0
    """The share of training from which the most pessimistic of `network.critics` gives the target, not the first."""
    optimiser: Literal["adam", "soap"] = "adam"
    """`soap` turns Adam's steps to suit each weight matrix. An update takes longer, and learns more."""
    learning_rate: float = Field(default=2e-3, gt=0, le=1)
    """The optimiser's step size."""
    weight_decay: float = Field(default=0.0, ge=0, le=100)
    """Each gradient step shrinks the network's matrices by this share of the step size, so that they forget noise."""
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
    noise: float = Field(default=0.2, ge=0, le=2)
    """With an actor: the deviation of the noise on each axis, from -1 to 1, between `explore` and `decay`."""
    persistent: bool = False
    """Whether, during `explore`, a random action may be held for several decisions, which finds distant goals."""
    ramp: Share = 0.3
    """The opening share of training, over which the risk weights rise from zero, and an actor's episodes are short."""
    focus: float = Field(default=0.0, ge=0, lt=1)
    """With a budget: the share of training at weights near the one that suits it. The rest covers the whole dial."""
    bold_focus: bool = True
    """Whether `focus` also covers slightly bolder weights. Without them, a far larger budget earns less."""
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
    """Time between checkpoints. It stretches, unless it is 0, so that writing them takes under 3% of a fit."""
    keep_replay: bool = False
    """Whether a finished run keeps its replay buffer in its last checkpoint."""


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


def _defaulting(section: Section, values: dict[str, Any]) -> Section:
    """A copy with `values`, which do not count as given."""
    copy = section.model_copy()
    vars(copy).update(values)
    copy.model_fields_set.difference_update(values)
    return copy


class Recipe(Options):
    """The environment, the loss, the estimator, and how to train and score them."""

    seed: Seed = 0
    """Decides the first weights, exploration, sampling, and the training and validation episodes."""
    env: SerializeAsAny[Environment] = environments.make("arena")
    loss: SerializeAsAny[Loss] = losses.make("cvar")
    estimator: SerializeAsAny[Estimator] = estimators.make("kde")
    network: SerializeAsAny[Network] = _defaulting(networks.make("mlp"), {"name": "mlp"})
    train: Train = Train()
    eval: Eval = Eval()
    wandb: Wandb = Wandb()

    @model_validator(mode="after")
    def _take_the_pace_of_the_environment(self) -> Self:
        vars(self).update(self._suited(Traits()))
        return self

    def suited_to(self, traits: Traits) -> Self:
        """This recipe with the defaults for what a fit has found of its environment."""
        return self.model_copy(update=self._suited(traits))

    def _suited(self, traits: Traits) -> dict[str, Options]:
        frames = self.train.frames or self.env.default_frames
        plain, suited = (self.env.learning_defaults(frames, each) for each in (Traits(), traits))
        suited["train"]["frames"], sections = frames, {}
        suited["env"] = suited.get("env", {}) | ({"grid": GRID} if traits.gridded else {})
        for name in {"network": {}} | plain | suited:
            section, usual = getattr(self, name), type(self).model_fields[name].default
            values = dict(suited.get(name, {}))
            if name == "network" and (kind := values.pop("name", usual.name)) != section.name:
                chosen, given = "name" in section.model_fields_set, section.model_dump(exclude_unset=True)
                section = section if chosen else _defaulting(networks.make(kind, **given), {"name": kind})
            fields, usual_fields = type(section).model_fields, type(usual).model_fields
            values = {key: usual_fields[key].default for key in plain.get(name, {}) if key in usual_fields} | values
            # A part of the user's own may lack the option, or have given it another default.
            alike = (
                key
                for key in values.keys() & fields.keys()
                if name == "env" or fields[key].default == usual_fields[key].default
            )
            given = {key for key in section.model_fields_set if getattr(section, key) is not None or key == "grid"}
            sections[name] = _defaulting(section, {key: values[key] for key in alike if key not in given})
        return sections

    def as_given(self) -> dict[str, Any]:
        """As plain data, without the values that `suited_to` may still change."""
        unset = defaultdict(set, env={"grid"} - self.env.model_fields_set)
        for traits in Traits.of_every_kind():
            for name, values in self.env.learning_defaults(self.train.frames or 1, traits).items():
                unset[name] |= values.keys() - getattr(self, name).model_fields_set
        return self.model_dump(mode="json", exclude=unset)

    def falling_back_on(self, settings: Mapping[str, Any], keys: Sequence[str]) -> Self:
        """This recipe with another's `settings` as if given, for those of the dotted `keys` that were not."""
        recipe = self
        for name, key in (each.split(".") for each in keys):
            section, saved = getattr(recipe, name), settings.get(name)
            if (
                isinstance(saved, dict)
                and key in saved.keys() & type(section).model_fields.keys() - section.model_fields_set
            ):
                if key == "name":  # a part of the user's own is only ever imported by the recipe that names it
                    if saved[key] in PARTS[name].names():
                        section = PARTS[name].make(saved[key], **section.model_dump(exclude_unset=True))
                else:
                    value = getattr(validate(type(section), {**dict(section), key: saved[key]}), key)
                    section = section.model_copy(update={key: value})
                recipe = recipe.model_copy(update={name: section})
        return recipe.suited_to(Traits())
