"""How to learn a task of which only the spaces are known. These hold wherever a recipe is silent."""

from itertools import product
from typing import Any, NamedTuple, TypeAlias

Defaults: TypeAlias = dict[str, dict[str, Any]]

GRID = 3  # values along each axis, where a Box of actions has to be a list
ENOUGH_UPDATES = 6000
MANY_AXES = 4
FINDING = 0.33  # the share of training in which a robot that falls finds a gait


class Traits(NamedTuple):
    """What is found when a fit begins, and its defaults depend on."""

    axes: int = 0
    """Those of an actor."""
    pixels: int = 0
    """In the images of one observation."""
    steps: int = 0
    """With an actor or images: the length of an episode whose time soon ran out."""
    readings: int = 0
    """With an actor: those in one observation."""
    gridded: bool = False
    """Whether the loss reads every action's quantiles, so that there can be no actor."""
    falls: bool = False
    """With an actor or images: whether random actions always soon end an episode."""
    brief: bool = False
    """With an actor: whether episodes are short whatever the policy does."""

    @classmethod
    def of_every_kind(cls) -> list["Traits"]:
        """With and without each trait."""
        return [cls._make(each) for each in product((0, 1), repeat=len(cls._fields))]


def for_spaces(frames: int, traits: Traits) -> Defaults:
    suited = for_an_actor(frames, traits) if traits.axes else for_a_list(frames)
    suited["train"]["lanes"] = 8
    if traits.pixels:  # a transition is dear to hold and to learn from
        suited["network"] |= {"name": "conv", "hidden": [128]}
        suited["train"] |= {"batch": 64, "buffer": max(2000, min(100_000, 250_000_000 // traits.pixels))}
        suited["train"]["frames_per_update"] = max(4, suited["train"]["frames_per_update"])
    if traits.steps:  # a long horizon, or later steps' noise, would drown the small differences between values
        suited["train"] |= {"gamma": round(1 - 1 / traits.steps, 4), "multistep": 1, "noise": 0.3}
        suited["loss"]["kappa"] = 0.01  # within κ, the head whose errors are the larger would take the torso
    return suited


def for_navigation(frames: int, traits: Traits) -> Defaults:
    """Each action is held for a few frames, and what matters in a lidar's reading is its rare end."""
    if not (traits.axes or traits.pixels):
        return {"network": {"hidden": [192, 64]}, "train": {"frames_per_update": 64}}
    suited = for_spaces(frames, traits)
    # The ramps are so many inputs that a critic learns its few collisions by heart, unless its weights decay.
    steps = {"gamma": 0.995} if traits.pixels else {"gamma": 0.99, "weight_decay": 0.5}
    return suited | {"env": {}, "train": suited["train"] | steps | {"frames_per_update": 48}}


def for_a_list(frames: int) -> Defaults:
    """A short run takes gradient steps more often, and larger ones, so that it gets somewhere."""
    pace = max(2, min(16, frames // ENOUGH_UPDATES))
    rate, target_every = (2e-3, 16) if frames < 2 * pace * ENOUGH_UPDATES else (1e-3, 32)
    steps = {"frames_per_update": pace, "learning_rate": rate, "target_every": target_every}
    return {
        "loss": {"anchor": 0.3},  # a user's worst cost is often a rare one
        "network": {"hidden": [128, 128]},
        "train": steps | {"gamma": 0.995, "multistep": 5, "explore": 0.3, "persistent": True, "validation": 1.0},
    }


def for_an_actor(frames: int, traits: Traits) -> Defaults:
    """Layer normalisation and a slow target keep one critic steady, until many axes offer the actor its errors."""
    pace = max(2, min(8, frames // ENOUGH_UPDATES))
    steps = {"frames_per_update": pace, "optimiser": "soap", "learning_rate": 1e-3, "multistep": 1}
    steps |= {"target_every": 8, "target_mix": 0.15}
    buffer = max(2000, min(1_000_000, 120_000_000 // max(1, traits.readings)))
    many = traits.axes >= MANY_AXES
    suited: Defaults = {
        "env": {"count": 16, "ramps": False},
        "loss": {"blend": 0.1},
        "network": {"hidden": [256, 256], "quantiles": 8, "dueling": False, "critics": 1 + (many or traits.falls)},
        "train": steps | {"buffer": buffer, "explore": 0.05, "focus": 0.8, "ramp": 0.1},
    }
    if traits.brief:
        suited["train"]["focus"] = 0.0  # there is no gait to protect, so the bold end is learned as well as the rest
    if traits.falls:
        # A sum of several steps shows a fall in time, but then holds the actor to the noisy gait that collected it.
        suited["train"] |= {"multistep": 3, "multistep_until": FINDING}
        suited["train"]["pessimism_from"] = 0.0 if many else FINDING  # or it would never dare to take a step
        suited["train"]["bold_focus"] = False  # just past the budget it sprints, which is another gait
        suited["loss"]["kappa"] = 0.01  # so that the large errors of a fall do not drown those of a gait
    return suited
