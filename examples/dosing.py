"""One decision an episode, a Dict observation on a large scale, a Box action, and a large cost.

A higher dose always helps more. Above the patient's tolerance it does harm in one case of four, which has a CVaR95 of
100. So under any budget below that, the best policy gives the highest dose that the patient tolerates.

    rsq fit rho095 env.id=dosing:Dosing-v0 env.grid=5 loss.budget=10 env.worst_cost=100 train.frames=10000
"""

import gymnasium as gym
import numpy as np


def tolerance(patient):
    """25 mg for a child and 75 mg for an adult, or 25 mg less with weak kidneys."""
    return (75 if patient["grams"][0] > 45_000 else 25) - 25 * patient["weak_kidneys"]


class Dosing(gym.Env):
    observation_space = gym.spaces.Dict(grams=gym.spaces.Box(0, 1e5, (1,)), weak_kidneys=gym.spaces.Discrete(2))
    action_space = gym.spaces.Box(0, 100, (1,))  # mg

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        grams = self.np_random.choice([25_000, 70_000]) + self.np_random.uniform(-8000, 8000, 1)
        self.patient = {"grams": grams.astype(np.float32), "weak_kidneys": int(self.np_random.integers(2))}
        return self.patient, {}

    def step(self, dose):
        harmed = dose[0] > tolerance(self.patient) and self.np_random.random() < 0.25
        return self.patient, dose[0] / 100, True, False, {"cost": 100.0 * harmed}


gym.register("Dosing-v0", Dosing)
