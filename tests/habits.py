"""Environments with the habits of real ones, named as habits:Name. All have the same spaces."""

import itertools
import os
import random
import signal

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle

NOTHING = np.zeros(1, np.float32)
CLOCKS = [0]
SHARED = np.random.default_rng(1)


class Toll(gym.Env):
    """A step earns its action and costs `charge()`."""

    observation_space, action_space = spaces.Box(-1e5, 1e5, (1,)), spaces.Discrete(2)

    def __init__(self, toll=0.0, length=10):
        self.toll, self.length, self.clock = toll, length, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return NOTHING.copy(), {}

    def charge(self):
        return self.toll

    def step(self, action):
        self.clock += 1
        return np.float32([self.clock]), float(action), self.clock == self.length, False, {"cost": self.charge()}


class Chancy(Toll):
    """As Gymnasium asks: its costs and its length follow the seed."""

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.length = int(self.np_random.integers(2, 7))
        return result

    def charge(self):
        return np.float64(self.toll + self.np_random.random())


class Rebuilt(Toll, EzPickle):
    def __init__(self):
        Toll.__init__(self)
        EzPickle.__init__(self)


class OwnGenerator(Toll):
    def __init__(self):
        super().__init__()
        self.parts = {"weather": np.random.RandomState(3)}

    def charge(self):
        return self.parts["weather"].normal() ** 2


class LazyGenerator(Toll):
    dice = None

    def reset(self, *, seed=None, options=None):
        self.dice = self.dice or random.Random(3)
        return super().reset(seed=seed)

    def charge(self):
        return self.dice.random()


class DeafToSeeds(Toll):
    def reset(self, *, seed=None, options=None):
        return super().reset()

    def charge(self):
        return self.np_random.random()


class ModuleGenerator(Toll):
    def charge(self):
        return SHARED.random()


class GlobalGenerators(Toll):
    def charge(self):
        import torch

        return np.random.normal() ** 2 + random.random() + float(torch.rand(()))


class SeedsTheGlobal(Toll):
    def reset(self, *, seed=None, options=None):
        np.random.seed(seed)
        return super().reset()

    def charge(self):
        return np.random.normal() ** 2


class Pinned(Toll):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=0)

    def charge(self):
        return float(self.np_random.random() < 0.01)


class DrawnOnce(Toll):
    def __init__(self):
        super().__init__(np.random.random())


class Calendar(Toll):
    """Every twentieth episode of a copy has a cost, and no generator is involved."""

    def __init__(self):
        super().__init__()
        self.days = itertools.count(1)

    def reset(self, *, seed=None, options=None):
        self.toll = float(next(self.days) % 20 == 0)
        return super().reset(seed=seed)


class NoisyCalendar(Calendar):
    def step(self, action):
        seen, reward, *rest = super().step(action)
        return seen, reward + self.np_random.random(), *rest


class OneWorld(Toll):
    """All copies in a process have one clock."""

    clocks = [0]  # noqa: RUF012

    @property
    def clock(self):
        return self.clocks[0]

    @clock.setter
    def clock(self, value):
        self.clocks[0] = value

    def step(self, action):
        _, reward, _, _, info = super().step(action)
        return NOTHING.copy(), reward, self.clock >= self.length, False, info


class HiddenWorld(OneWorld):
    """Its clock is in no attribute, as with a simulator in compiled code."""

    clocks = property(lambda _: CLOCKS)


class Rig(Toll):
    """Hardware, which notes what is done to it."""

    log = []  # noqa: RUF012

    def __init__(self):
        assert self.log.count("open") == self.log.count("close"), "the port is in use"
        super().__init__(1.0, 7)
        self.log.append("open")

    def reset(self, *, seed=None, options=None):
        self.log.extend(["interrupt"] * (0 < self.clock < self.length))
        return super().reset(seed=seed)

    def close(self):
        self.log.append("close")


class Overtime(gym.Wrapper):
    """Costs 10 when time runs out."""

    def step(self, action):
        *outcome, truncated, _ = self.env.step(action)
        return *outcome, truncated, {"cost": 10.0 * truncated}


class SixValues(Toll):
    def step(self, action):
        seen, reward, terminated, truncated, info = super().step(action)
        return seen, reward, info["cost"], terminated, truncated, {}


class OldGym:
    """Chancy, in the old Gym's interface."""

    observation_space, action_space = Toll.observation_space, Toll.action_space

    def __init__(self):
        self.new, self.given = Chancy(), None

    def seed(self, seed):
        self.given = seed

    def reset(self):
        return self.new.reset(seed=self.given)[0]

    def step(self, action):
        seen, reward, done, _, info = self.new.step(action)
        return seen, reward, done, info


class Doors(Chancy):
    """One door is open for two steps at a time, and the other raises. None is open at the end."""

    def __init__(self, in_info=True):
        super().__init__()
        self.in_info = in_info

    def doors(self):
        return (np.arange(2) == (self.clock // 2 + self.length) % 2) & (self.clock < self.length)

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], {"action_mask": self.doors()} if self.in_info else {}

    def step(self, action):
        assert self.doors()[action], "that door is shut"
        *outcome, info = super().step(action)
        return *outcome, info | ({"action_mask": self.doors()} if self.in_info else {})


class DoorsByMethod(Doors):
    def __init__(self):
        super().__init__(in_info=False)

    def action_masks(self):
        return self.doors().tolist()


class TwoCosts(Toll):
    """It reports `wear` only when there is some."""

    def step(self, action):
        *outcome, _ = super().step(action)
        return *outcome, {"heat": 0.5} | ({"wear": 2.0} if action else {})


class Mortal(Toll):
    """At its fifth step, once the file `fuse` is there, it kills its own process, or else its parent and hangs."""

    def __init__(self, fuse, parent=False):
        super().__init__()
        self.fuse, self.parent = fuse, parent

    def charge(self):
        if self.clock == 5 and os.path.exists(self.fuse):  # noqa: PTH110
            os.kill(self.parent or os.getpid(), signal.SIGKILL)
            signal.pause()
        return 0.0


OVERTIME = (gym.envs.registration.WrapperSpec("Overtime", "habits:Overtime", {}),)
CLOCKED = (gym.envs.registration.WrapperSpec("Clocked", "gymnasium.wrappers:TimeAwareObservation", {}),)
gym.register("Overtime-v0", Toll, max_episode_steps=8, additional_wrappers=OVERTIME, kwargs={"length": None})
gym.register("OvertimeOfSix-v0", SixValues, max_episode_steps=8, additional_wrappers=OVERTIME)
gym.register("Clocked-v0", Toll, max_episode_steps=8, additional_wrappers=CLOCKED)
gym.register("DearToll-v0", Toll, kwargs={"toll": 5.0})
