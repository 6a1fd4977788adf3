"""Three problems from operations and process control, each with the rule that a practitioner would use.

Name one as plants:Stockroom, and its rule as plants:StockroomRule. No observation holds the time or the cost so far.
Each rule's gains were tuned by differential evolution, for the most return at 85% of the budget or less. The battery's
rule counts its wear, and so may use all of the budget.
"""

import math

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Plant(gym.Env):
    """A subclass has a `budget` for the CVaR95 of its episodes of `length` steps."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        self.begin()
        return np.float32(self.readings()), {}

    def step(self, action):
        reward, cost = self.advance(action)
        self.clock += 1
        return np.float32(self.readings()), reward, False, self.clock == self.length, {"cost": cost}


class Stockroom(Plant):
    """Demand is Poisson with a mean of 10, and an order of 0 to 20 takes three days. A lost sale costs 1."""

    length, budget = 60, 15
    observation_space = spaces.Box(0, np.inf, (4,))  # on the shelf, and arriving in one to three days
    action_space = spaces.Box(0, 20, (1,), np.int64)

    def begin(self):
        self.shelf = 45
        self.pipeline = [0, 0, 0]

    def readings(self):
        return [self.shelf, *self.pipeline]

    def advance(self, action):
        order = int(action[0])
        demand = self.np_random.poisson(10)
        self.shelf += self.pipeline.pop(0)
        self.pipeline.append(order)
        sold = min(self.shelf, demand)
        self.shelf -= sold
        return 2 * sold - order - 0.1 * self.shelf, demand - sold


class StockroomRule:
    """Order up to 53, and at most 15 a day."""

    def __call__(self, observation):
        return np.array([min(max(53 - int(observation.sum()), 0), 15)])


class Battery(Plant):
    """A month of arbitrage in slots of six hours, with room for 4 units. Moving 2 in one slot wears it by 1."""

    length, budget = 120, 20
    observation_space = spaces.Box(-np.inf, np.inf, (4,))  # the charge, the price, its level and the time of day
    action_space = spaces.Discrete(5)  # from selling 2 to buying 2
    LEVELS = np.linspace(-1, 1, 9)
    ODDS = np.exp(-0.5 * ((LEVELS - 0.6 * LEVELS[:, None]) / 0.35) ** 2).cumsum(1)

    def begin(self):
        self.charge = 0
        self.level = 4

    def price(self):
        return (25, 45, 35, 65)[self.clock % 4] * math.exp(self.LEVELS[self.level])

    def readings(self):
        return [self.charge, self.price(), self.level, self.clock % 4]

    def advance(self, action):
        move = min(max(action - 2, -self.charge), 4 - self.charge)
        paid = move * self.price() / 100 * (1 / 0.9 if move > 0 else 0.9)
        self.charge += move
        odds = self.ODDS[self.level]
        self.level = int(odds.searchsorted(self.np_random.random() * odds[-1]))
        return -paid, float(abs(move) == 2)


class LongBattery(Battery):
    length = 100_000


class BatteryRule:
    """Buy low and sell high. Go fast beyond a margin, which widens when the wear is ahead of the calendar."""

    def __init__(self):
        self.clock = 0
        self.wear = 0

    def __call__(self, observation, cost):
        self.wear += cost
        margin = 27.58 + 5.44 * (self.wear - Battery.budget * self.clock / Battery.length)
        self.clock += 1
        price = observation[1]
        may_hurry = self.wear < Battery.budget
        if price > 47.3 or self.clock > Battery.length - 3:
            return 0 if may_hurry and price > 47.3 + margin else 1
        return 4 if may_hurry and price < 54.45 - margin else 3


class Reactor(Plant):
    """A stirred tank follows three set-points by its jacket's temperature. Each kelvin over 328 costs 1 a sample."""

    length, budget = 60, 1
    observation_space = spaces.Box(-np.inf, np.inf, (4,))  # the concentration, the heat, the set-point and the jacket
    action_space = spaces.Box(290, 302, (1,))

    def __init__(self, cooling=1.0):
        self.cooling = cooling

    def begin(self):
        self.state = 0.88, 324.0
        self.jacket = 299.5
        self.feed = self.np_random.normal()
        self.targets = self.np_random.uniform(0.83, 0.9, 3).tolist()

    def readings(self):
        strength, heat = self.state
        noise = self.np_random.normal(size=2).tolist()
        return [strength + 0.001 * noise[0], heat + 0.1 * noise[1], self.targets[min(self.clock // 20, 2)], self.jacket]

    def slopes(self, ahead=(0, 0), by=0):
        strength, heat = (value + by * slope for value, slope in zip(self.state, ahead, strict=True))
        rate = 7.2e10 * math.exp(-8750 / heat) * strength
        cooled = 2.092 * self.cooling * (self.jacket - heat)
        return 1 - strength - rate, 350 + 1.5 * self.feed - heat + 209.2 * rate + cooled

    def advance(self, action):
        self.jacket = float(action[0])
        self.feed = 0.9 * self.feed + 0.19**0.5 * self.np_random.normal()
        span = 26 / 120
        for _ in range(2):  # Runge and Kutta's steps
            a = self.slopes()
            b = self.slopes(a, span / 2)
            c = self.slopes(b, span / 2)
            d = self.slopes(c, span)
            strength, heat = (self.state[i] + span / 6 * (a[i] + 2 * b[i] + 2 * c[i] + d[i]) for i in (0, 1))
            self.state = min(max(strength, 0), 1), min(max(heat, 280), 345)
        return -1000 * (self.state[0] - self.targets[self.clock // 20]) ** 2, max(0, self.state[1] - 328)


class ReactorRule:
    """Cascaded PI with feed-forward, whose temperature set-point is held a margin under the limit."""

    def __init__(self):
        self.outer = 0.0
        self.inner = 299.5

    def __call__(self, observation):
        strength, heat, target, _ = observation.tolist()
        steady = 8750 / math.log(7.2e10 * target / (1 - target))
        top = 328 - 0.57
        self.outer = min(max(self.outer + 0.81 * (strength - target), -3), max(top - steady, 0))
        error = min(steady + 126.48 * (strength - target) + self.outer, top) - heat
        self.inner = min(max(self.inner + 0.36 * error, 290), 302)
        return np.array([min(max(self.inner + 1.36 * error, 290), 302)])
