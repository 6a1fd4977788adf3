"""Slow environments, stepped in several processes against one."""

import tempfile
import time

import gymnasium as gym

import rsq
from rsq.runs.folder import Run

STEP_SECONDS, FRAMES, LENGTH = 0.005, 16_384, 16


class Slow(gym.Env):
    """Each step `waits` for 5 ms, or computes for as long."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (4,)), gym.spaces.Discrete(2)

    def __init__(self, waits):
        self.waits = waits

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return self.np_random.uniform(-1, 1, 4), {}

    def step(self, action):
        end, self.clock = time.thread_time() + STEP_SECONDS, self.clock + 1
        if self.waits:
            time.sleep(STEP_SECONDS)
        while not self.waits and time.thread_time() < end:
            pass
        return self.np_random.uniform(-1, 1, 4), float(action), False, self.clock == LENGTH, {"cost": float(action)}


def fitted(folder, frames, waits, processes, repeat):
    """With few updates, so that the time is the environment's."""
    options = {"env.kwargs.waits": waits, "env.processes": processes, "train.frames": frames, "seed": repeat}
    options |= {"train.frames_per_update": 512, "eval.episodes": 0, "wandb.mode": "disabled"}
    return Run(rsq.fit("qr", options, tempfile.mkdtemp(dir=folder), env=Slow))


def rate(waits, processes, repeat, scoring):
    """Frames per second of a whole `rsq.evaluate` or `rsq.fit`, from the start of its workers to their end."""
    with tempfile.TemporaryDirectory() as folder:
        run, start = fitted(folder, 1, waits, processes, repeat), time.perf_counter()  # which imports all, too
        if scoring:
            frames = LENGTH * rsq.evaluate(run.path, env=Slow, seeds=[0], episodes=FRAMES // LENGTH)["episodes"]
        else:
            frames = fitted(folder, FRAMES, waits, processes, repeat).info()["frames"]
        return frames / (time.perf_counter() - start)


def computing(repeat):
    """Frames/s of a fit whose steps compute for 5 ms, with `env.processes=2` against 1"""
    return tuple(rate(False, processes, repeat, scoring=False) for processes in (2, 1))


def waiting(repeat):
    """Frames/s of a fit whose steps wait for 5 ms, with `env.processes=8` against 1"""
    return tuple(rate(True, processes, repeat, scoring=False) for processes in (8, 1))


def scoring_computing(repeat):
    """Frames/s of an evaluation whose steps compute for 5 ms, with `env.processes=2` against 1"""
    return tuple(rate(False, processes, repeat, scoring=True) for processes in (2, 1))


def scoring_waiting(repeat):
    """Frames/s of an evaluation whose steps wait for 5 ms, with `env.processes=8` against 1"""
    return tuple(rate(True, processes, repeat, scoring=True) for processes in (8, 1))
