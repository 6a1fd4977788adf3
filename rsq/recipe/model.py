"""A recipe: everything that decides a run. The options of its parts are declared beside those parts."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from rsq.envs import Environment, environments
from rsq.losses import Loss, losses
from rsq.networks import Mlp, Network, networks
from rsq.recipe.protocol import Eval, Seed
from rsq.registry import Options, Registry
from rsq.risk import Estimator, estimators

PARTS: dict[str, Registry[Any]] = {"env": environments, "loss": losses, "estimator": estimators, "network": networks}

Share = Annotated[float, Field(ge=0, le=1)]


class Train(Options):
    """How the network learns. Schedules are shares of `frames`."""

    frames: int | None = Field(default=None, ge=1, le=10**12)
    """Environment steps, counted before action repeat. Unset: the environment's default."""
    frames_per_update: int | None = Field(default=None, ge=1)
    """Frames collected for each gradient step. Unset: the environment's default."""
    lanes: int = Field(default=1, ge=1, le=256)
    """Where a run has the frames, its parallel environments come in multiples of this, for workers to share evenly."""
    batch: int = Field(default=256, ge=2, le=65_536)
    """Transitions per gradient step."""
    buffer: int = Field(default=250_000, ge=1)
    """Transitions that the replay buffer holds."""
    gamma: float = Field(default=0.99, ge=0, le=1)
    """Discount per frame."""
    multistep: int = Field(default=3, ge=1, le=64)
    """Decisions whose costs are summed before bootstrapping."""
    multistep_until: Share = 1.0
    """The opening share of training that uses multi-step returns. Later transitions are of one decision."""
    pessimism_from: Share = 0.0
    """The share of training from which targets use clipped double Q, and not the first of `network.critics` alone."""
    optimiser: Literal["adam", "soap", "lean_soap"] = "adam"
    """`soap` turns Adam's steps to suit each weight matrix, and learns more. `lean_soap` turns fewer, in less time."""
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
    """With an actor: the deviation of the noise on an action from -1 to 1, between `explore` and `decay`."""
    persistent: bool = False
    """Whether, during `explore`, a random action may be held for several decisions (εz-greedy)."""
    ramp: Share = 0.3
    """The warm-up: the opening share of training, over which the risk weights rise from zero."""
    focus: float = Field(default=0.0, ge=0, lt=1)
    """With a budget: the share of training at weights near the one that suits it. The rest covers every weight."""
    bold_focus: bool = True
    """Whether `focus` also covers slightly lower weights. Without them, a far larger budget earns less."""
    scale_costs: bool = True
    """Whether the network predicts each cost in units of its typical discounted sum."""
    centre: bool = False
    """Whether it predicts the stage cost-to-go less its usual value, in finer units, to resolve small differences."""
    validation: float = Field(default=0.5, gt=0, le=100)
    """With a budget: the episodes spent measuring the frontier, as a share of training's and on top of them."""
    start_from: str | None = None
    """A run folder whose network and risk weight this run starts from."""
    baseline: str | None = None
    """Your own controller, as module:name. Learning starts from it, and the run ships it unless it has done better."""
    cloning: float = Field(default=0.0, ge=0)
    """With a `baseline`: the first weight of an actor's squared distance from it, which curbs a critic's errors."""
    device: str = Field(default="cpu", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")
    """Where the network learns: cpu, cuda, cuda:N, mps or auto."""
    threads: int = Field(default=2, ge=1, le=256)
    """Cores to use. With two or more, built-in environments step while the network learns. Results do not change."""
    checkpoint_seconds: float = Field(default=20, ge=0, le=86_400)
    """Time between checkpoints. It stretches, unless it is 0, so that writing them takes under 3% of a fit."""
    keep_replay: bool = False
    """Whether a finished run keeps its replay buffer in its last checkpoint."""

    @model_validator(mode="before")
    @classmethod
    def _leave_null_to_the_presets(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {key: each for key, each in values.items() if each is not None or not key.startswith("frames")}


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
    network: SerializeAsAny[Network] = Mlp.model_construct(set(), name="mlp")
    train: Train = Train()
    eval: Eval = Eval()
    wandb: Wandb = Wandb()
