"""Training against another library, against the bare network, and against its own plain path."""

import contextlib
import tempfile
import time
from unittest import mock

import gymnasium as gym
import numpy as np
import torch

import rsq
from rsq.goal import geometry
from rsq.losses import pinball
from rsq.policy import load_agent, network
from rsq.risk import atoms
from rsq.runs.folder import Run
from rsq.training import learner
from rsq.training.callbacks.checkpoints import Checkpoints
from rsq.training.sampling import Sampler

PACE = "train.frames_per_update=4096"  # that of a full run, which a short one would not take by default


class Reached(Exception):
    """Ends a fit that has shown what was to be measured."""


def fit(recipe, *overrides):
    """The trained agent, and the frames per second of training, its rows and checkpoints included."""
    with tempfile.TemporaryDirectory() as folder:
        run = Run(rsq.fit(recipe, [*overrides, "eval.episodes=0", "wandb.mode=disabled"], folder))
        return load_agent(run), run.info()["frames"] / run.info()["seconds"]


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

    frames, layers = 20_000, {"n_quantiles": 32, "net_arch": [120, 84]}
    options = {"batch_size": 128, "train_freq": 10, "target_update_interval": 500, "buffer_size": 500_000}
    model = QRDQN("MlpPolicy", Free(), 2.5e-4, **options, exploration_fraction=0.5, policy_kwargs=layers, device="cpu")
    start = time.perf_counter()
    model.learn(frames)
    theirs = frames / (time.perf_counter() - start)
    return fit("paper/rho095", "env.id=arena", "train.frames=1e5", "train.threads=1", f"seed={repeat}")[1], theirs


def update(repeat):
    """Milliseconds for an update of `rho095`, with its sample and targets, against the bare network passes and Adam"""
    seconds, updates, step, sample = np.zeros(2), [], learner.Learner.training_step, Sampler.sample

    def timed(index, function, *arguments):
        start = time.process_time()
        result = function(*arguments)
        seconds[index] += time.process_time() - start
        return result

    def bare(module, batches):
        adam = torch.optim.Adam(module.online.parameters(), 0, fused=True)
        for now, after in zip(*(batches[name].split(1024) for name in ("inputs", "next_inputs")), strict=True):
            with torch.no_grad():
                every(module.target(after)), every(module.online(after))
            adam.zero_grad()
            every(module.online(now)).sum().backward()
            adam.step()
            updates.append(1)

    def every(outputs):
        return torch.nn.functional.linear(outputs.hidden, outputs.weight.flatten(0, 2), outputs.bias.flatten())

    def both(module, batches, index):
        timed(0, step, module, batches, index)
        timed(1, bare, module, batches)

    with (
        mock.patch.object(learner.Learner, "training_step", both),
        mock.patch.object(Sampler, "sample", lambda sampler: timed(0, sample, sampler)),
    ):
        fit(
            "rho095",
            "train.frames=1.6e6",
            "train.frames_per_update=512",
            "train.threads=1",
            "loss.budget=null",
            f"seed={repeat}",
        )
    return tuple(1000 * seconds / len(updates))


def checkpoints(repeat):
    """Seconds of writing checkpoints once the buffer holds a million transitions, against that part of the fit"""
    write, moments = Checkpoints.write, []

    def timed(checkpoints, **options):
        start = time.perf_counter()
        write(checkpoints, **options)
        if len(checkpoints.parts["replay"].buffer) == 1_000_000 and not options:
            moments.append((start, time.perf_counter() - start))
        if len(moments) == 3:  # a slow disk spaces them out, so no number of frames would be sure of this many
            raise Reached

    with mock.patch.object(Checkpoints, "write", timed), contextlib.suppress(Reached):
        fit("rho095", "train.frames=1e9", "train.buffer=1e6", PACE, "loss.budget=null", f"seed={repeat}")
    (first, _), *_, (last, _) = moments
    return sum(seconds for _, seconds in moments[:-1]), last - first


def fast_paths(repeat):
    """`rho095` frames/s on two cores, against its plain path on one"""
    fast = fit("rho095", "train.frames=2e6", PACE, "loss.budget=null", f"seed={repeat}")[1]
    with (
        mock.patch.object(pinball, "quantile_huber", pinball.plain_quantile_huber),
        mock.patch.object(geometry, "geometry", geometry.plain_geometry),
        mock.patch.object(
            network.Outputs, "of", lambda outputs, action: outputs.every()[range(len(action)), :, action]
        ),
        mock.patch.object(atoms, "serves", lambda _: False),
    ):
        return fast, fit("rho095", "train.frames=2e5", PACE, "loss.budget=null", "train.threads=1", f"seed={repeat}")[1]
