"""The simulator with and without its speed-ups, and the arena."""

import time

import numpy as np
from training import PACE, fit

from rsq.envs import environments
from rsq.envs.safety.simulator import Simulator, make_simulator
from rsq.envs.seeds import Purpose, episode_seeds
from rsq.evaluation.drivers import Greedy
from rsq.evaluation.episodes import play
from rsq.evaluation.places import batch_for
from rsq.policy.agent import Agent, Senses
from rsq.recipe import load_recipe
from rsq.training.environment import BatchEnv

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


def simulator(repeat: int) -> tuple[float, float]:
    """SafetyCarGoal2-v0 steps/s on a core, resets included, against env.fast=false"""
    fast, plain = (make_simulator("SafetyCarGoal2-v0", fast=switch) for switch in (True, False))
    for env in (fast, plain):  # the first reset and step carry one-off compilation
        env.reset(seed=0)
        env.step(np.zeros(2))
    return steps_per_second(fast, repeat), steps_per_second(plain, repeat)


def evaluation(repeat: int) -> tuple[float, float]:
    """Evaluation episodes/s on two cores, against env.fast=false"""
    agent, _ = fit("rho095", "train.frames=3e6", PACE, "loss.budget=null", f"seed={repeat}")

    def rate(fast: bool, episodes: int) -> float:
        env, start = environments.make("SafetyCarGoal2-v0", fast=fast), time.perf_counter()
        with batch_for(agent.spaces, env, episodes, threads=2) as batch:
            play(Greedy(agent, batch), batch, episode_seeds(Purpose.EVALUATION, repeat, episodes), ())
        return episodes / (time.perf_counter() - start)

    return rate(True, 16), rate(False, 4)


def arena(repeat: int) -> tuple[float, float]:
    """Arena steps/s on a core, observed at every step, against the fast simulator"""
    batch = environments.make("arena", action_repeat=1).make(1024)
    recipe = load_recipe("qr")
    agent = Agent(batch.spaces, Senses("raw", False, 0, 1), recipe.network, recipe.loss, recipe.estimator)
    env = BatchEnv(batch, repeat, agent)
    env.rollout(2)
    start = time.process_time()
    steps = env.rollout(200, break_when_any_done=False).numel()
    return steps / (time.process_time() - start), steps_per_second(make_simulator("SafetyCarGoal2-v0"), repeat)
