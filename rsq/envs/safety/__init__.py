"""Safety-Gymnasium's navigation tasks, on current Python, MuJoCo and Gymnasium."""

from typing import ClassVar

from pydantic import Field

from rsq.envs.base import Batch, Environment, Repeat
from rsq.envs.defaults import Defaults, Traits, for_navigation


class SafetyGymnasium(Environment):
    """Safety{Point,Car,Racecar}{Goal,Button,Push,Circle}{0,1,2}-v0: Safety-Gymnasium's."""

    ids: ClassVar[str] = "Safety(Point|Car|Racecar|Ant|Doggo)"
    default_frames: ClassVar[int] = 500_000
    thread_safe: ClassVar[bool] = True

    action_repeat: Repeat = 4
    grid: int | None = Field(default=None, ge=2, le=32)
    """Values along each of the two axes of a command. Unset: an actor gives real values."""
    fast: bool = True
    """False turns off all of rsq's speed-ups to the simulator."""

    def learning_defaults(self, frames: int, traits: Traits) -> Defaults:
        return for_navigation(frames, traits)

    def make(self, count: int, threads: int = 1) -> Batch:
        from rsq.envs.gym.batch import GymBatch
        from rsq.envs.safety.simulator import make_simulator

        envs = [make_simulator(self.id, fast=self.fast) for _ in range(count)]
        return GymBatch(envs, self.id, self.grid, self.action_repeat, threads)  # MuJoCo releases the GIL
