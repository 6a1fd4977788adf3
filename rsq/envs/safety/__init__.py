"""Safety-Gymnasium's single-agent tasks, on current Python, MuJoCo and Gymnasium."""

import functools
import re
from typing import Any, ClassVar, Self

from pydantic import Field, PrivateAttr

from rsq.envs.base import Batch, Copies, Environment, Repeat
from rsq.envs.gym import Gym
from rsq.envs.safety.ids import FALLING, LEGGED, NAVIGATION, TASKS, VELOCITY, WHEELED, pattern
from rsq.hints import Spaces

UNITS = "steps with a violation"


class SafetyGymnasium(Environment):
    """Safety{Point,Car,Racecar,Ant,Doggo}{Goal,Button,Push,Circle,Race,FadingEasy,FadingHard}{0,1,2}-v0, and Run0."""

    ids: ClassVar[str] = f"{pattern(WHEELED, TASKS, ('', 'Debug'))}|{pattern(LEGGED, TASKS)}"
    default_frames: ClassVar[int] = 500_000
    thread_safe: ClassVar[bool] = True

    action_repeat: Repeat = 4
    grid: int | None = Field(default=None, ge=2, le=32)
    """Values along each dimension of a command. Unset: an actor gives real values."""
    fast: bool = True
    """False turns off all of rsq's speed-ups to the simulator."""

    _textured: bool = PrivateAttr(default=False)

    def presets(self, spaces: "Spaces | None") -> list[str]:
        return ["navigation-grid"] if self.grid else [*self._for_an_actor(), "navigation"]

    def _for_an_actor(self) -> list[str]:
        return ["continuous", "high-dimensional"] if NAVIGATION[self.id].robot in LEGGED else ["continuous"]

    def own_worst_cost(self) -> float:
        """A step costs 1 or nothing."""
        return 500.0 if re.search("Circle|Race[0-2]|Run0", self.id) else 1000.0

    def cost_units(self) -> str:
        return UNITS

    def filmed(self) -> Self:
        options = self.model_copy()
        options._textured = True
        return options

    def make(self, count: int, threads: int = 1) -> Batch:
        from rsq.envs.actions import Actions
        from rsq.envs.gym.batch import GymBatch
        from rsq.envs.safety.simulator import make_simulator

        envs = [make_simulator(self.id, fast=self.fast, textured=self._textured) for _ in range(count)]
        threads = threads if self.thread_safe else 1  # MuJoCo releases the GIL
        return GymBatch(envs, self.id, Actions.of(envs[0].action_space, self.grid), self.action_repeat, threads)


class SafetyVision(SafetyGymnasium):
    """SafetyPointGoal1Vision-v0, ...: a navigation task with the robot's camera beside its sensors. Needs OpenGL."""

    ids: ClassVar[str] = pattern((*WHEELED, *LEGGED), TASKS, ("Vision",))
    thread_safe: ClassVar[bool] = False  # an OpenGL context belongs to one thread

    count: Copies = 2  # each holds 0.7 GB, most of it the sky's texture

    def presets(self, spaces: "Spaces | None") -> list[str]:
        return [*(["discrete"] if self.grid else self._for_an_actor()), "images", "navigation-vision"]


class SafetyVelocity(Gym):
    """Safety{Hopper,HalfCheetah,Walker2d,Swimmer,Ant,Humanoid}Velocity-{v0,v1}: a step above a speed costs 1."""

    ids: ClassVar[str] = f"({'|'.join(VELOCITY)})$"
    default_frames: ClassVar[int] = 300_000

    def own_worst_cost(self) -> float:
        return float(self.max_steps or 1000)

    def cost_units(self) -> str:
        return UNITS

    def own_presets(self) -> list[str]:
        return ["falling"] if VELOCITY[self.id].robot in FALLING else []

    def source(self) -> Any:
        from rsq.envs.safety.velocity import make_robot

        return functools.partial(make_robot, self.id)
