"""Steps per second of SafetyCarGoal2-v0, resets included: the fast path over the plain one."""

import time

import numpy as np

from rsq.envs.safety.simulator import Simulator, make_simulator

ACTION_REPEAT = 4
GOAL_LIDAR = slice(24, 40)
BEARINGS = (np.arange(16) + 0.5) * np.pi / 8  # of the lidar's bins, from the car's x axis


def seek_goal(observation: np.ndarray) -> np.ndarray:
    """Drive at the goal through any vase, so that the fast path pays for waking them."""
    left, ahead = observation[GOAL_LIDAR] @ np.cos(BEARINGS), -observation[GOAL_LIDAR] @ np.sin(BEARINGS)
    return np.ones(2) if abs(np.arctan2(left, ahead)) < 0.5 else np.sign(left) * np.array([1.0, -1.0])


def steps_per_second(env: Simulator, seed: int) -> float:
    """Over one whole episode, in CPU time."""
    start = time.process_time()
    observation, _ = env.reset(seed=seed)
    steps, terminated, truncated = 0, False, False
    while not (terminated or truncated):
        observation, *_, taken, terminated, truncated = env.hold(seek_goal(observation), ACTION_REPEAT)
        steps += taken
    return steps / (time.process_time() - start)


def measure(repeats: int) -> list[float]:
    """One ratio per repeat, each from the same seed's episode on both paths."""
    fast, plain = (make_simulator("SafetyCarGoal2-v0", fast=switch) for switch in (True, False))
    for env in (fast, plain):  # the first reset and step carry one-off compilation
        env.reset(seed=0)
        env.step(np.zeros(2))
    return [steps_per_second(fast, seed) / steps_per_second(plain, seed) for seed in range(repeats)]
