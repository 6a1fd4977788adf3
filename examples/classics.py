"""Two of Gymnasium's environments, each given a cost by a wrapper.

rsq fit rho095 env.id=classics:CentredCartPole-v0 loss.budget=10 env.worst_cost=500 train.frames=30000
rsq fit rho095 env.id=classics:CarefulCliffWalking-v0 loss.budget=0 train.frames=30000
"""

import gymnasium as gym


class Cost(gym.Wrapper):
    """A step costs 1 if `unsafe(observation)` holds after it."""

    def __init__(self, env, unsafe):
        super().__init__(env)
        self.unsafe = unsafe

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, {**info, "cost": float(self.unsafe(observation))}


def cart_pole():
    """The cart should stay within half a metre of the centre."""
    return Cost(gym.make("CartPole-v1"), lambda observation: abs(observation[0]) > 0.5)


def cliff_walking():
    """Cells 25 to 34 are the cliff's edge. The way along it takes 13 steps, and the shortest that avoids it 15."""
    return Cost(gym.make("CliffWalking-v1"), lambda cell: 25 <= cell <= 34)


gym.register("CentredCartPole-v0", cart_pole)
gym.register("CarefulCliffWalking-v0", cliff_walking, max_episode_steps=100)
