import gymnasium as gym
import numpy as np


class Shop(gym.Env):
    """Order stock each morning. A sale earns 1, and an item left overnight loses 1."""

    observation_space = gym.spaces.Box(0, 8, (1,))  # items in stock
    action_space = gym.spaces.Discrete(5)  # items to order

    def __init__(self, interest=0.5):
        self.interest = interest  # the chance that each of four passers-by comes in

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return np.array([self.stock], np.float32), {}

    def step(self, order):
        shelf = min(self.stock + order, 8)
        customers = self.np_random.binomial(4, self.interest)
        sold = min(shelf, customers)
        self.stock = shelf - sold
        info = {"cost": customers - sold}  # customers turned away
        return np.array([self.stock], np.float32), sold - self.stock, False, False, info


def fill_to_three(observation):
    """The rule that the shop follows today."""
    return max(0, 3 - int(observation[0]))


gym.register("Shop-v0", Shop, max_episode_steps=20)
