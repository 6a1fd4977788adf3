"""A first look at the environment, for the defaults that depend on it."""

import contextlib

from rsq.envs.aimless import wander
from rsq.envs.base import Batch, Environment
from rsq.envs.defaults import Traits
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.features import Features, features
from rsq.policy.camera import picture_of

HORIZON = 100  # frames: that of the usual discount


def traits_of(env: Environment, gridded: bool) -> Traits:
    as_they_are = type(features.make(env.features)).compute is Features.compute
    with contextlib.closing(env.make(1)) as batch:
        axes, pixels = batch.spaces.actions.axes, sum(leaf.size for leaf in batch.spaces.leaves if picture_of(leaf))
        steps = _short_episode(batch, whole=batch.sole) if axes or pixels else 0
        return Traits(axes, pixels * as_they_are, steps, batch.spaces.readings * bool(axes), gridded)


def _short_episode(batch: Batch, whole: bool) -> int:
    """The frames of an episode of random actions, if its time runs out within the horizon. `whole` plays it out."""
    frames = 0
    for *_, step in wander(batch, 0, int(episode_seeds(Purpose.TRAINING, 0, 1)[0])):
        frames += int(step.frames[0])
        if frames >= HORIZON and not whole:
            break
    return frames if frames < HORIZON and not step.terminated[0] else 0
