"""Slow environments, stepped in several processes against one."""

import tempfile
import time

import gymnasium as gym
import numpy as np

import rsq
from rsq.run import Run

STEP_SECONDS, FRAMES = 0.005, 4096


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
        return self.np_random.uniform(-1, 1, 4), float(action), False, self.clock == 16, {"cost": float(action)}


def rates(waits, processes, repeat, scoring):
    """Frames per second with `processes` and with one: of a whole `rsq.evaluate`, or of a whole `rsq.fit`."""
    options = {"env.kwargs.waits": waits, "seed": repeat, "eval.episodes": 0, "wandb.mode": "disabled"}
    # A round of 512 frames, as in a fit of the default length, has room for the copies.
    options |= {"train.frames": 1 if scoring else 4 * FRAMES, "train.frames_per_update": 512}
    results = []
    for count in (processes, 1):
        with tempfile.TemporaryDirectory() as folder:
            rsq.fit("qr", options | {"train.frames": 1}, f"{folder}/warm", env=Slow)
            start = time.perf_counter()
            run = Run(rsq.fit("qr", options | {"env.processes": count}, f"{folder}/run", env=Slow))
            frames = run.info()["frames"]
            if scoring:
                start = time.perf_counter()
                frames = np.sum(
                    rsq.evaluate(run.path, env=Slow, seeds=[0], episodes=FRAMES // 16)["per_episode"]["frames"]
                )
            results.append(frames / (time.perf_counter() - start))
    return tuple(results)


def computing(repeat):
    """Frames/s of a fit whose steps compute for 5 ms, with `env.processes=2` against 1"""
    return rates(False, 2, repeat, scoring=False)


def waiting(repeat):
    """Frames/s of a fit whose steps wait for 5 ms, with `env.processes=8` against 1"""
    return rates(True, 8, repeat, scoring=False)


def scoring_computing(repeat):
    """Frames/s of an evaluation whose steps compute for 5 ms, with `env.processes=2` against 1"""
    return rates(False, 2, repeat, scoring=True)


def scoring_waiting(repeat):
    """Frames/s of an evaluation whose steps wait for 5 ms, with `env.processes=8` against 1"""
    return rates(True, 8, repeat, scoring=True)
