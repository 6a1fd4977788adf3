"""Training against another library, against the bare network, and against its own plain path."""

import contextlib
import tempfile
import time
from unittest import mock

import gymnasium as gym
import numpy as np
import torch
from rsq.training.loop import Training

from rsq.losses import pinball
from rsq.policy import geometry, inputs, network
from rsq.recipe import load_recipe
from rsq.risk import atoms
from rsq.run import Run
from rsq.training import gradients
from rsq.training.adam import Adam
from rsq.training.schedule import Schedule

PACE = "train.frames_per_update=4096"  # that of a full run, which a short one would not take by default


@contextlib.contextmanager
def built(recipe, *overrides):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        yield Training(load_recipe(recipe, overrides), Run(folder), stack)


def fit(recipe, *overrides):
    """The trained agent, and the frames per second of training."""
    with built(recipe, *overrides) as training:
        start = time.perf_counter()
        training.run_rounds()
        return training.agent, training.experience.env.frames / (time.perf_counter() - start)


class Free(gym.Env):
    """The car's spaces, and no work."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (72,)), gym.spaces.Discrete(9)
    observation = np.ones(72, np.float32)

    def reset(self, *, seed=None, options=None):
        return self.observation, {}

    def step(self, action):
        return self.observation, 0.0, False, False, {}


def qr_dqn(repeat):
    """`paper/rho095` frames/s on the arena and one core, against sb3-contrib's QR-DQN on a free environment"""
    from sb3_contrib import QRDQN

    frames, layers = 5000, {"n_quantiles": 32, "net_arch": [120, 84]}
    options = {"batch_size": 128, "train_freq": 10, "target_update_interval": 500, "buffer_size": 500_000}
    model = QRDQN("MlpPolicy", Free(), 2.5e-4, **options, exploration_fraction=0.5, policy_kwargs=layers, device="cpu")
    start = time.perf_counter()
    model.learn(frames)
    theirs = frames / (time.perf_counter() - start)
    return fit("paper/rho095", "env.id=arena", "train.frames=2e5", "train.threads=1", f"seed={repeat}")[1], theirs


def update(repeat):
    """Milliseconds for an update of `rho095`, with its sample and targets, against the bare network passes and Adam"""
    with built(
        "rho095", "train.frames=1.6e6", PACE, "train.threads=1", "loss.budget=null", f"seed={repeat}"
    ) as training:
        training.run_rounds()
        training.experience.schedule = Schedule.of(load_recipe("rho095"))  # a full run's rounds
        learner, experience, size = training.learner, training.experience, training.recipe.train.batch
        sample = experience.sample()
        upstream = torch.randn(size, *learner.online.shape)

        def whole():
            learner.learn(experience.sample())

        def bare():
            for now, after in zip(sample["inputs"].split(size), sample["next_inputs"].split(size), strict=True):
                learner.target(after)
                learner.adam.zero_grad()
                learner.online(now).backward(upstream)
                learner.adam.step()

        seconds = np.zeros(2)
        for _ in range(20):
            for index, function in enumerate((whole, bare)):
                start = time.process_time()
                function()
                seconds[index] += time.process_time() - start
        return tuple(1000 * seconds / (20 * experience.schedule.updates))


def fast_paths(repeat):
    """`rho095` frames/s on two cores, against its plain path on one"""
    fast = fit("rho095", "train.frames=2e6", PACE, "loss.budget=null", f"seed={repeat}")[1]
    with (
        mock.patch.object(pinball, "quantile_huber", pinball.plain_quantile_huber),
        mock.patch.object(inputs, "geometry", geometry.plain_geometry),
        mock.patch.object(atoms, "serves", lambda _: False),
        mock.patch.object(network, "is_compiled", lambda _: False),
        mock.patch.object(gradients, "by_hand", gradients.by_autograd),
        mock.patch.object(Adam, "descend", Adam.step),
    ):
        return fast, fit("rho095", "train.frames=2e5", PACE, "loss.budget=null", "train.threads=1", f"seed={repeat}")[1]
