"""Safety-Gymnasium's navigation tasks as ordinary Gymnasium environments. Importable without the simulator."""

import difflib
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from rsq.errors import InputError

ROBOT_OF = {
    f"Safety{robot}{family}{level}-v0": robot
    for robot in ("Point", "Car", "Racecar")
    for family in ("Goal", "Button", "Push", "Circle")
    for level in range(3)
}
SIMULATOR_IDS = tuple(ROBOT_OF)

# Safety-Gymnasium's own pins exclude current Python, hence the second command and its --no-deps.
INSTALL_LINE = 'pip install "mujoco>=4.2" imageio pyyaml xmltodict && pip install --no-deps safety-gymnasium==1.0.0'


class SimulatorMissing(InputError):
    """Safety-Gymnasium, or a package that it needs, is not installed."""


class Simulator(gymnasium.Env[np.ndarray, np.ndarray]):
    """Gymnasium's five-value interface to a Safety-Gymnasium `Builder`, with `cost` and `goal_met` in `info`."""

    counted = ("goals",)  # by `hold`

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
        """Apply `action` [2] for `steps` steps, or until the episode ends.

        Returns the last observation, the sums of reward and cost, the goals met, the steps taken, and whether the
        episode terminated or was truncated.
        """
        if steps < 1:
            raise InputError(f"An action is held for at least 1 step, not {steps}.")
        if self.builder.done:
            raise gymnasium.error.ResetNeeded("No episode is under way: call reset() first.")
        command = np.asarray(action, dtype=np.float64)  # the simulator's own cast raises on NumPy 2 if it must copy
        reward_sum, cost_sum, goals, taken = 0.0, 0.0, 0, 0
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
        if "Goal" not in self.builder.task_id:
            raise InputError(f"Only the Goal tasks can be drawn from above, and {self.builder.task_id} is not one.")
        if self.builder.steps is None:
            raise gymnasium.error.ResetNeeded("There is no scene yet: call reset() first.")
        axes = task.agent.mat
        scene = {"agent": np.r_[task.agent.pos[:2], np.arctan2(axes[1, 0], axes[0, 0])], "goal": task.goal.pos[:2]}
        for name in ("hazards", "vases"):
            scene[name] = np.array(getattr(task, name).pos)[:, :2] if hasattr(task, name) else np.empty((0, 2))
        return scene


def make_simulator(env_id: str, *, fast: bool = True) -> Simulator:
    """Build one of `SIMULATOR_IDS`. With `fast=False` only Safety-Gymnasium's own code runs."""
    if env_id not in ROBOT_OF:
        (nearest,) = difflib.get_close_matches(env_id, SIMULATOR_IDS, n=1, cutoff=0)
        raise InputError(f"{env_id!r} is not a Safety-Gymnasium task that rsq runs. Did you mean {nearest!r}?")
    try:
        if fast:
            from rsq.envs.safety.fast_task import FastBuilder as Builder
        else:
            from rsq.envs.safety.bridge import Builder
    except (ModuleNotFoundError, gymnasium.error.DependencyNotInstalled) as error:
        raise SimulatorMissing(
            f"{env_id} needs the Safety-Gymnasium simulator ({error}). Install it with: {INSTALL_LINE}"
        ) from error
    with np.errstate(over="ignore"):  # its float64 action space has float32 bounds, which Gymnasium compares noisily
        return Simulator(Builder(env_id, config={"agent_name": ROBOT_OF[env_id]}))
