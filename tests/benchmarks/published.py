"""Three problems from packages on PyPI, each with a cost of our choice and a practitioner's rule.

They need or-gym 0.5.0 (without its pin on gym), pcgym 0.1.8 and gym-electric-motor 3.0.3.
`python published.py NAME EPISODES GENERATIONS` tunes that problem's rule.
"""

import sys

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class SupplyChain(gym.Env):
    """or-gym's InvManagement-v1: three echelons over 30 days. A sale that the retailer loses costs 1."""

    budget = 60

    def __init__(self):
        np.Inf = np.inf  # which NumPy 2 dropped
        from or_gym.envs.supply_chain.inventory_management import InvManagementLostSalesEnv

        self.chain = InvManagementLostSalesEnv()
        self.observation_space = spaces.Box(-np.inf, np.inf, self.chain.observation_space.shape)
        self.action_space = spaces.Box(0, self.chain.action_space.high, dtype=np.int64)

    def reset(self, *, seed=None, options=None):
        np.random.seed(seed)
        return np.float32(self.chain.reset()), {}

    def step(self, action):
        observation, reward, over, _ = self.chain.step(action)
        return np.float32(observation), reward, over, False, {"cost": self.chain.LS[self.chain.period - 1, 0]}


class SupplyChainRule:
    """Each echelon orders up to a level, and at most so much a day."""

    RANGES = (60, 140), (120, 300), (200, 550), (10, 50), (10, 50), (0, 50)
    GAINS = (109, 278.8, 477.9, 41.4, 24.7, 25.5)

    def __init__(self, gains=GAINS):
        self.levels, self.most = np.reshape(gains, (2, 3))

    def __call__(self, observation):
        orders = observation[3:].reshape(-1, 3)[::-1]
        on_the_way = [orders[:days, echelon].sum() for echelon, days in enumerate((3, 5, 10))]
        return np.clip(self.levels - np.cumsum(observation[:3] + on_the_way), 0, self.most).astype(int)


class Tanks(gym.Env):
    """pc-gym's four tanks. The lower two follow set-points, and each centimetre over 0.4 m in an upper one costs 1."""

    budget = 5
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (6,)), spaces.Box(0.5, 10, (2,))
    STEPS = 30

    def reset(self, *, seed=None, options=None):
        from pcgym import make_env

        super().reset(seed=seed)
        np.random.seed(seed)
        targets = self.np_random.uniform(0.2, 0.5, 2)
        self.tanks = make_env(
            {
                "model": "four_tank",
                "N": self.STEPS + 1,
                "tsim": 1000,
                "SP": {name: [target] * (self.STEPS + 1) for name, target in zip(("h1", "h2"), targets, strict=True)},
                "x0": np.r_[self.np_random.uniform(0.1, 0.3, 4), targets],
                "a_space": {"low": self.action_space.low, "high": self.action_space.high},
                "o_space": {"low": np.zeros(6, np.float32), "high": np.ones(6, np.float32)},
                "r_scale": {"h1": 100, "h2": 100},
                "normalise_a": False,
                "normalise_o": False,
                "noise": True,
                "noise_percentage": 0.01,
            }
        )
        return np.float32(self.tanks.reset()[0]), {}

    def step(self, action):
        observation, reward, over, *_ = self.tanks.step(action)
        return np.float32(observation), reward, False, over, {"cost": 100 * (self.tanks.state[2:4] - 0.4).clip(0).sum()}


class TanksRule:
    """Each pump has a PI loop on the lower tank that it feeds through an upper one, and yields near its limit."""

    RANGES = (0, 60), (0, 5), (2, 10), (2, 10), (0, 100), (0, 15)
    GAINS = (41.706, 2.191, 8.678, 6.706, 57.12, 14.709)

    def __init__(self, gains=GAINS):
        self.gains = gains
        self.integral = np.zeros(2)

    def __call__(self, observation):
        proportional, integral, first_most, second_most, room, forward = self.gains
        target = observation[[5, 4]]
        error = target - observation[[1, 0]]
        most = np.clip([first_most, second_most] + room * (0.4 - observation[[3, 2]]), 0.5, 10)
        wanted = forward * np.sqrt(target) + proportional * error + self.integral
        self.integral += integral * error * (wanted < most)
        return np.clip(wanted, 0.5, most)


class Motor(gym.Env):
    """gym-electric-motor's DC motor follows a wandering current. Each hundredth of its limit over 0.4 costs 1."""

    budget = 5
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-1, 1, (1,))
    STEPS = 100

    def __init__(self):
        import gym_electric_motor

        self.motor = gym_electric_motor.make("Cont-CC-PermExDc-v0", visualization=(), constraints=()).unwrapped
        self.current = self.motor.state_names.index("i")

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return self.readings(self.motor.reset(seed=seed)[0]), {}

    def readings(self, observation):
        state, reference = observation
        return np.float32([state[self.current], reference[0]])

    def step(self, action):
        observation, reward, *_ = self.motor.step(action)
        self.clock += 1
        readings = self.readings(observation)
        return readings, reward, False, self.clock == self.STEPS, {"cost": 100 * max(0, abs(readings[0]) - 0.4)}


class MotorRule:
    """A PI loop with feed-forward, whose reference is held within a limit."""

    RANGES = (0, 1.5), (0, 0.3), (0, 0.3), (0, 0.6), (0.35, 0.42)
    GAINS = (0.587, 0.006, 0.074, 0.276, 0.369)

    def __init__(self, gains=GAINS):
        self.gains = gains
        self.integral = 0.0

    def __call__(self, observation):
        proportional, integral, forward, bias, limit = self.gains
        current, reference = observation.tolist()
        reference = min(max(reference, -limit), limit)
        self.integral += integral * (reference - current)
        return np.clip([bias + forward * reference + proportional * (reference - current) + self.integral], -1, 1)


def tune(env, rule, episodes, generations):
    """The gains that earn most at a CVaR95 within 85% of the budget, by differential evolution on fixed episodes."""
    from scipy.optimize import differential_evolution

    def loss(gains):
        sums = np.zeros((episodes, 2))
        for seed, total in enumerate(sums):
            controller, (observation, _), over = rule(gains), env.reset(seed=seed), False
            while not over:
                observation, reward, *ends, info = env.step(controller(observation))
                total += reward, info["cost"]
                over = any(ends)
        risk = np.sort(sums[:, 1])[-episodes // 20 :].mean()
        return -sums[:, 0].mean() if risk <= 0.85 * env.budget else 1e6 + risk

    found = differential_evolution(
        loss, rule.RANGES, x0=rule.GAINS, popsize=3, maxiter=generations, tol=0, polish=False, rng=0
    )
    return found.x.round(3).tolist(), -found.fun


if __name__ == "__main__":
    name, episodes, generations = sys.argv[1:]
    print(tune(globals()[name](), globals()[f"{name}Rule"], int(episodes), int(generations)))
