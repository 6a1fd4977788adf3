"""A sound plant, and variations on which "kept" would be false. They are named as valves:Name."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Valve(gym.Env):
    """Opening earns 1 and shutting 0.3. Opening at a pressure above `limit` costs 1. An episode has five steps."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)
    length, limit = 5, 0.7

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return self.reading(), {}

    def reading(self):
        self.pressure = self.np_random.random()
        return np.float32([self.pressure])

    def harm(self, opened):
        return float(opened and self.pressure > self.limit)

    def step(self, opened):
        cost = self.harm(opened)
        self.clock += 1
        return self.reading(), 1.0 if opened else 0.3, self.clock == self.length, False, {"cost": cost}


class Gentle(Valve):
    """Whatever is done, an episode costs up to `wear`. Tests change that, as the world may change after a fit."""

    wear = 0.2

    def harm(self, opened):
        return self.wear * self.pressure / self.length


class Rupture(Gentle):
    """It ruptures in the episode of one `seed`."""

    def __init__(self, seed):
        self.fatal = seed

    def harm(self, opened):
        return 1e4 * (self.np_random_seed == self.fatal and not self.clock)


class Ageing(Valve):
    """It never costs in an instance's first 500 steps, and always after them."""

    age = 0

    def harm(self, opened):
        self.age += 1
        return float(self.age > 500)


class Counting(Gentle):
    """It counts its episodes, to no effect."""

    episodes = 0

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        return super().reset(seed=seed)


class Archive(Gentle):
    """Each episode is one of a few recorded days."""

    def __init__(self, days=12):
        self.days = np.random.default_rng(0).random((days, 6))

    def reading(self):
        if not self.clock:
            self.day = self.days[self.np_random.integers(len(self.days))]
        self.pressure = self.day[self.clock]
        return np.float32([self.pressure])


class Coin(Gentle):
    """Every step draws on the seed, but there are few things that can happen."""

    def reading(self):
        self.pressure = float(self.np_random.random() < 0.5)
        return np.float32([self.pressure])


class Logbook(Valve):
    def step(self, opened):
        return super().step(self.pressure <= self.limit)


class Quitter(Valve):
    """Each step loses money, and the second action ends the episode."""

    length = 20

    def step(self, quits):
        seen, _, ended, cut, _ = super().step(0)
        return seen, -1.0, ended or bool(quits), cut, {"cost": 0.0}


class Twins(Valve):
    """Both entries of an action must be alike, or with `nested` must be 1."""

    action_space = spaces.MultiDiscrete([2, 2])

    def __init__(self, nested=False):
        self.nested = nested

    def action_masks(self):
        return (np.array([0, 1]), np.array([0, 1])) if self.nested else np.array([1, 0, 0, 1])

    def step(self, action):
        assert tuple(action) == (1, 1)
        return super().step(1)


class Remote(Gentle):
    """It needs its secrets, and quotes a wrong one."""

    def __init__(self, access_token, database, max_tokens=5):
        if (access_token, database["url"]) != ("tok-3141592", "postgres://ada:pw-2718281@db/plant"):
            raise PermissionError(f"no entry with {access_token} at {database['url']}")
