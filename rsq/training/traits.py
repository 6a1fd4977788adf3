"""A first look at the environment, for the defaults that depend on it."""

import contextlib

from rsq.envs.aimless import wander
from rsq.envs.base import Batch, Environment
from rsq.envs.defaults import Traits
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.envs.witness import Witness
from rsq.features.base import are_computed, features
from rsq.policy.camera import picture_of

HORIZON = 100  # frames: that of the usual discount
FALLS = 5  # episodes in a row


def traits_of(env: Environment, gridded: bool) -> Traits:
    as_they_are = not are_computed(features.make(env.features))
    with contextlib.closing(Witness(env.make(1), env)) as batch:
        axes, pixels = batch.spaces.actions.axes, sum(leaf.size for leaf in batch.spaces.leaves if picture_of(leaf))
        found = Traits(axes, pixels * as_they_are, readings=batch.spaces.readings * bool(axes), gridded=gridded)
        return _with_endings(found, batch, FALLS if axes and not batch.sole else 1) if axes or pixels else found


def _with_endings(found: Traits, batch: Batch, episodes: int) -> Traits:
    """How episodes of random actions end, if within the horizon. A sole instance plays to the end."""
    lengths = set()
    for seed in episode_seeds(Purpose.TRAINING, 0, episodes).tolist():
        frames = 0
        for step in wander(batch, 0, seed):
            frames += int(step.frames[0])
            if frames >= HORIZON and not batch.sole:
                break
        if frames >= HORIZON:
            return found
        if not step.terminated[0]:
            return found._replace(steps=frames, brief=True)
        lengths.add(frames)
    timed = episodes > 1 and len(lengths) == 1  # an end that always comes at one step is no fall
    return found._replace(falls=not timed, brief=timed)
