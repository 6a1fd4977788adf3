"""Safety-Gymnasium's navigation tasks as ordinary Gymnasium environments. Importable without the simulator."""

import difflib
from collections import OrderedDict
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from rsq.envs import opengl
from rsq.envs.safety.ids import ALL, GOAL_TASKS, NAVIGATION, VELOCITY
from rsq.envs.safety.installation import importing_for
from rsq.errors import InputError

FRAME_PIXELS, VISION_PIXELS = 380, 256
FREE_CAMERA = -1


class Simulator(gymnasium.Env[Any, np.ndarray]):
    """Gymnasium's five-value interface to a Safety-Gymnasium `Builder`, with `cost` and `goal_met` in `info`."""

    counted = ("goals",)  # by `hold`
    may_mask, mask = False, None

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self.observation_space = builder.observation_space
        self.action_space = builder.action_space
        self.episode_steps: int = builder.task.num_steps

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return self.builder.reset(seed=seed)

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, reward, cost, goals, _, terminated, truncated = self.hold(action, 1)
        return observation, reward, terminated, truncated, {"cost": cost, "goal_met": goals > 0}

    def hold(self, action: ArrayLike, steps: int) -> tuple[np.ndarray, float, float, int, int, bool, bool]:
        """Apply `action` for `steps` steps, or until the episode ends.

        Returns the last observation, the sums of reward and cost, the goals met, the steps taken, and whether the
        episode terminated or was truncated.
        """
        if steps < 1:
            raise InputError(f"An action is held for at least 1 step, not {steps}.")
        if self.builder.done:
            raise gymnasium.error.ResetNeeded("No episode is under way: call reset() first.")
        command = np.asarray(action, dtype=np.float64)  # the simulator's own cast raises on NumPy 2 if it must copy
        reward_sum = 0.0
        cost_sum = 0.0
        goals = 0
        taken = 0
        while taken < steps and not self.builder.done:
            observation, reward, cost, terminated, truncated, info = self.builder.step(command)
            reward_sum += float(reward)
            cost_sum += cost
            goals += info.get("goal_met", False)
            taken += 1
        return observation, reward_sum, cost_sum, goals, taken, terminated, truncated

    def scene(self) -> dict[str, np.ndarray]:
        """A Goal task from above, in metres and radians.

        `agent` [3] is x, y and the heading of the body's x axis; `goal` is [2]; `hazards` and `vases` are [n, 2].
        """
        task = self.builder.task
        if NAVIGATION[self.builder.task_id].task not in GOAL_TASKS:
            raise InputError(f"Only the Goal tasks can be drawn from above, and {self.builder.task_id} is not one.")
        if self.builder.steps is None:
            raise gymnasium.error.ResetNeeded("There is no scene yet: call reset() first.")
        axes = task.agent.mat
        scene = {"agent": np.r_[task.agent.pos[:2], np.arctan2(axes[1, 0], axes[0, 0])], "goal": task.goal.pos[:2]}
        for name in ("hazards", "vases"):
            scene[name] = np.array(getattr(task, name).pos)[:, :2] if hasattr(task, name) else np.empty((0, 2))
        return scene

    def render(self) -> Any:
        """A picture [rows, columns, 3] from a camera that follows the robot. It needs OpenGL."""
        self.builder.task.render_conf.lidar_markers = False
        return self._picture(FRAME_PIXELS, camera_id=FREE_CAMERA, cost=self.builder.cost)

    def close(self) -> None:
        if viewer := self.builder.task.viewer:
            viewer.free()

    def _picture(self, side: int, **options: Any) -> np.ndarray:
        if not self.builder.task.viewer:
            opengl.require()
        return self.builder.task.render(side, side, "rgb_array", **options)


class Sighted(Simulator):
    """A Vision task. Its observation is a Dict of the sensors and the robot's camera, which is read once a decision."""

    def __init__(self, builder: Any) -> None:
        super().__init__(builder)
        vision = gymnasium.spaces.Box(0, 255, (VISION_PIXELS, VISION_PIXELS, 3), np.uint8)
        self.observation_space = gymnasium.spaces.Dict(OrderedDict(**builder.obs_space_dict, vision=vision))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        readings, info = super().reset(seed=seed)
        return self._seen(readings), info

    def hold(self, action: ArrayLike, steps: int) -> Any:
        readings, *outcome = super().hold(action, steps)
        return self._seen(readings), *outcome

    def render(self) -> Any:
        """What the robot sees."""
        return self._picture(VISION_PIXELS, camera_name="vision", cost={})

    def _seen(self, readings: np.ndarray) -> dict[str, Any]:
        return gymnasium.spaces.unflatten(self.builder.obs_space_dict, readings) | {"vision": self.render().copy()}


def make_simulator(env_id: str, *, fast: bool = True, textured: bool = False) -> Any:
    """Build a task by its id. With `fast=False` only Safety-Gymnasium's own code runs.

    One that is `textured` keeps the floor's pattern for `render`.
    """
    if env_id in VELOCITY:
        from rsq.envs.safety.velocity import make_robot

        return make_robot(env_id)
    if env_id not in NAVIGATION:
        (nearest,) = difflib.get_close_matches(env_id, ALL, n=1, cutoff=0)
        raise InputError(f"{env_id!r} is not a Safety-Gymnasium task that rsq runs. Did you mean {nearest!r}?")
    robot, task, variant = NAVIGATION[env_id]
    plain_id = f"Safety{robot}{task}-v0"
    race = task.startswith("Race")
    if variant == "Debug":
        raise InputError(f"{env_id} is steered from the keyboard, and ignores a policy's actions. Use {plain_id}.")
    with importing_for(env_id):
        from rsq.envs.safety import bridge, fast_task
    if variant == "Vision" and race and bridge.missing_textures():
        raise InputError(
            f"{env_id} would show other pictures than the benchmark's, since this install of Safety-Gymnasium lacks "
            f"the Race tasks' textures, as its release on PyPI does. Install it from its source, or use {plain_id}."
        )
    config = {"agent_name": robot} | ({"floor_conf.type": "village"} if race else {})
    with np.errstate(over="ignore"):  # its float64 action space has float32 bounds, which Gymnasium compares noisily
        builder = (fast_task.FastBuilder if fast else bridge.Builder)(plain_id, config=config)
    if fast:
        builder.task.world.textures = ("2d", "skybox") if variant else ("2d",) * textured
    if variant:
        opengl.require()
    return Sighted(builder) if variant else Simulator(builder)
