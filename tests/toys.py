"""Tiny environments for tests, named as toys:Id."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

QUICK = ["wandb.mode=disabled", "train.threads=1"]
TINY = [*QUICK, "train.frames=200", "train.frames_per_update=40", "eval.episodes=2", "network.hidden=16"]


class Bandit(gym.Env):
    """One step. Each arm is (reward, chance of a cost, cost)."""

    observation_space = spaces.Discrete(1)

    def __init__(self, arms=((1, 1, 1), (0, 0, 0))):
        self.arms, self.action_space = arms, spaces.Discrete(len(arms))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        reward, chance, cost = self.arms[action]
        return 0, reward, True, False, {"cost": cost} if self.np_random.random() < chance else {}


class Noise(gym.Env):
    """Random observations of any space, for ever. It checks each action, and `fault` may change step `at`."""

    def __init__(self, observations=None, actions=None, fault=None, at=3, key="cost"):
        self.observation_space = spaces.Box(-1, 1, (2,)) if observations is None else observations
        self.action_space = spaces.Discrete(2) if actions is None else actions
        self.fault, self.at, self.key = fault, at, key

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.steps = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        assert action in self.action_space
        self.steps += 1
        result = (
            self.observation_space.sample(),
            self.np_random.normal() + spaces.flatten(self.action_space, action)[0],
            False,
            False,
            {self.key: 2.0},
        )
        return self.fault(*result) if self.fault and self.steps == self.at else result


def nested():
    observations = spaces.Dict(
        image=spaces.Box(0, 255, (2, 3), np.uint8),
        pair=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Box(1e9, 1e9 + 1, (), np.float64)]),
        dials=spaces.MultiDiscrete([2, 3], start=[5, 0]),
        flags=spaces.MultiBinary(2),
    )
    return Noise(observations, spaces.MultiDiscrete([2, 3], start=[1, -1]))


gym.register("Bandit-v0", Bandit)
gym.register("Noise-v0", Noise, max_episode_steps=10)
gym.register("Nested-v0", nested, max_episode_steps=10)


def scores_of(run):
    """As `rsq eval --json` gives them."""
    return [score.to_data() for score in run.scores()]


def plain_agent(spaces):
    """An untrained one, which takes observations as they are."""
    from rsq.policy.agent import Agent, Senses
    from rsq.recipe import load_recipe

    recipe = load_recipe("qr")
    return Agent(spaces, Senses("raw", False, 0, 1), recipe.network, recipe.loss, recipe.estimator)
