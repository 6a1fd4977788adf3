"""The built-in reach-avoid task: a compiled, planar stand-in for SafetyCarGoal2-v0."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from rsq.envs.base import Batch, Copies, FeaturesName, Repeat
from rsq.envs.safety import UNITS
from rsq.goal.task import GoalTask
from rsq.hints import Spaces

AREA_PER_OBSTACLE = 0.18  # m²; any denser, and random placement starts to run out of free spots
AREA_FOR_ROBOT_AND_GOAL = 2.0


class Arena(GoalTask):
    """Reach goals among hazards and vases; by default, a model of SafetyCarGoal2-v0."""

    default_frames: ClassVar[int] = 10_000_000
    thread_safe: ClassVar[bool] = True

    id: str = "arena"
    count: Copies = 1024
    action_repeat: Repeat = 4
    features: FeaturesName = "goal"
    dynamics: Literal["car", "kinematic"] = "car"
    """A model fitted to the simulator's `car`, or the paper's `kinematic` differential drive."""
    obstacles: Literal["pushed", "blocking"] = "pushed"
    """Whether a vase is `pushed` aside, as in the simulator, or is `blocking`, as in the paper."""
    costs: Literal["unit", "random"] = "unit"
    """A violation costs 1 per step, as in the simulator, or the paper's `random` c_s < c_h in [0, 1]."""
    hazards: int = Field(default=10, ge=0, le=1000)
    """Regions that cost to drive through."""
    vases: int = Field(default=10, ge=0, le=1000)
    """Obstacles that cost to touch."""
    size: float = Field(default=2.0, ge=0.8, le=100)
    """Objects are placed in [-size, size]², in metres."""
    steps: int = Field(default=1000, ge=1, le=1_000_000)
    """Steps of 0.04 s in an episode."""
    lidar_noise: float = Field(default=0.0, ge=0, le=3)
    """Standard deviation of each measured distance, in metres."""
    drift: float = Field(default=0.0, ge=0, le=1)
    """Standard deviation of the robot's drift per step and axis, in metres."""

    @model_validator(mode="after")
    def _objects_fit(self) -> Self:
        room = int(((2 * self.size) ** 2 - AREA_FOR_ROBOT_AND_GOAL) / AREA_PER_OBSTACLE)
        if self.hazards + self.vases > room:
            raise ValueError(f"size {self.size} has room for {room} hazards and vases in all: use fewer, or raise size")
        return self

    def make(self, count: int, threads: int = 1) -> Batch:
        from rsq.goal.arena.batch import ArenaBatch

        return ArenaBatch(self, count)

    def presets(self, spaces: "Spaces | None") -> list[str]:
        return ["arena" if self.features == "goal" else "arena-sensors"]

    def own_worst_cost(self) -> float:
        """With `random` costs, a hazard and a vase can each cost 1 in the same step."""
        return self.steps * (2.0 if self.costs == "random" else 1.0)

    def time_limit(self) -> int:
        return self.steps

    def cost_units(self) -> str:
        return UNITS

    def models(self) -> str:
        return "SafetyCarGoal2-v0"
