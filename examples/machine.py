"""An endless task with a Discrete observation, a small cost, and Safety-Gymnasium's six-value step.

A machine earns 1 for each step that it runs, and may wear. From a wear of 3 on, it leaks. A service takes a step and
undoes the wear. Never servicing earns the most. With a budget of no leak, the best policy services at a wear of exactly
3: it runs for 6 steps in 7 on average.

    rsq fit rho095 env.id=machine:Machine-v0 env.max_steps=100 loss.budget=0 train.frames=10000
"""

import gymnasium as gym

RUN, SERVICE = 1, 2


class Machine(gym.Env):
    observation_space = gym.spaces.Discrete(6)  # wear
    action_space = gym.spaces.Discrete(2, start=RUN)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = 0
        return self.wear, {}

    def step(self, action):
        if action == SERVICE:
            self.wear = 0
            return self.wear, 0.0, 0.0, False, False, {}
        litres = 0.01 * (self.wear >= 3)
        self.wear = min(self.wear + int(self.np_random.integers(2)), 5)
        return self.wear, 1.0, litres, False, False, {}


gym.register("Machine-v0", Machine)
