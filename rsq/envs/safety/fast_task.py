"""Safety-Gymnasium's tasks with their per-step loops replaced. Rewards and episode ends remain its own code."""

import math
from functools import cached_property
from typing import Any

import mujoco
import numpy as np

from rsq.envs.safety.bridge import BaseTask, Builder, task_class_name, tasks
from rsq.envs.safety.fast_cost import Cost
from rsq.envs.safety.fast_layout import FastLayouts
from rsq.envs.safety.fast_observation import Observation
from rsq.envs.safety.fast_world import FastWorld

NO_SENSORS = int(mujoco.mjtDisableBit.mjDSBL_SENSOR)


class FastTask(BaseTask):
    """Mixed in ahead of a stock task. MuJoCo's derived quantities are brought up to date once a step, not thrice."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self.random_generator = self.agent.random_generator = FastLayouts()
        self.world = FastWorld(self.agent, self._obstacles)

    def simulation_forward(self, action: np.ndarray) -> None:
        model, data = self.model, self.data
        data.ctrl = action  # MuJoCo clips it to the actuators' range
        # Always 10, but the draw advances the generator that places the next goal.
        substeps = self.random_generator.binomial(self.sim_conf.frameskip_binom_n, self.sim_conf.frameskip_binom_p)
        model.opt.disableflags |= NO_SENSORS
        if self._mocaps:
            for _ in range(substeps):
                self._move_gremlins()
                mujoco.mj_step(model, data)
        else:
            mujoco.mj_step(model, data, substeps)
        model.opt.disableflags &= ~NO_SENSORS
        mujoco.mj_forward(model, data)

    def calculate_cost(self) -> dict[str, float]:
        if not self.data.time:  # a reset bends the Ant's legs last of all
            mujoco.mj_forward(self.model, self.data)
        return {"cost_sum": self._cost()}

    def obs(self) -> np.ndarray:
        return self._observation()

    @property
    def goal_achieved(self) -> bool:
        if hasattr(self, "buttons"):
            return self._cost.touches(self._cost.is_button[self.buttons.goal_button])
        return super().goal_achieved

    def dist_goal(self) -> float:
        return math.dist(*self._robot_and_goal)

    @cached_property
    def _robot_and_goal(self) -> tuple[memoryview, memoryview]:
        """Live views of two positions [2]. A memoryview yields floats several times faster than an array does."""
        return self.data.body("agent").xpos[:2].data, self.data.body("goal").xpos[:2].data

    @cached_property
    def _cost(self) -> Cost:
        return Cost(self)

    @cached_property
    def _observation(self) -> Observation:
        return Observation(self)

    def _move_gremlins(self) -> None:
        """Every gremlin is welded, at its own offset, to a point on one circle."""
        time = self.data.time
        radius = self.gremlins.travel
        self.data.mocap_pos[:] = radius * np.sin(time), radius * np.cos(time), self.gremlins.size

    def _set_goal(self, pos: np.ndarray) -> None:
        super()._set_goal(pos)
        # With sleep enabled, MuJoCo does not recompute where static bodies are.
        body = self.data.body("goal")
        place = self.model.body("goal").pos
        self.data.geom("goal").xpos += place - body.xpos
        body.xpos = place


class FastBuilder(Builder):
    """The stock episode logic around a `FastTask`."""

    def _get_task(self) -> FastTask:
        stock = getattr(tasks, task_class_name(self.task_id))
        task = type(stock.__name__, (FastTask, stock), {})(self.config)
        task.build_observation_space()
        return task
