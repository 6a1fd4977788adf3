"""The stock cost, read from MuJoCo's arrays by compiled tests."""

import math
from typing import Any

import numpy as np

from rsq.envs.safety.fast_observation import body_ids
from rsq.system.jit import kernel

COSTLY_TO_TOUCH = ("vases", "pillars", "gremlins")


class Cost:
    """Call it for whether the present step of `task` costs."""

    def __init__(self, task: Any) -> None:
        model = task.model
        self.data = task.data
        costly = {objects.name: objects for objects in task._obstacles if objects.is_constrained}
        self.robot = task.data.body("agent").xpos
        self.is_robot = model.body_rootid[model.geom_bodyid] == model.body("agent").id
        self.is_obstacle = np.zeros(model.ngeom, dtype=bool)
        for kind in costly.keys() & COSTLY_TO_TOUCH:
            self.is_obstacle |= np.isin(model.geom_bodyid, body_ids(task, kind))
        if task.static_geoms_contact_cost:  # a race track's walls
            self.is_obstacle[[model.geom(name).id for name in task.static_geoms_names]] = True
        self.hazards = (body_ids(task, "hazards"), task.hazards.size) if "hazards" in costly else None
        self.vases = None
        if "vases" in costly:
            self.vases = model.body_dofadr[body_ids(task, "vases")], task.vases.velocity_threshold
        self.buttons = costly.get("buttons")
        if hasattr(task, "buttons"):
            self.is_button = model.geom_bodyid == body_ids(task, "buttons")[:, None]
            self.is_other_button = self.is_button.any(0) & ~self.is_button
        compiled = "hazards", "buttons", *COSTLY_TO_TOUCH  # boundaries are left to their own code
        self.others = [objects for kind, objects in costly.items() if kind not in compiled]

    def __call__(self) -> bool:
        data, buttons = self.data, self.buttons
        return (
            (self.hazards is not None and _any_within(self.robot, data.xpos, *self.hazards))
            or (self.vases is not None and _any_moving(data.qvel, *self.vases))
            or self.touches(self.is_obstacle)
            or (buttons is not None and not buttons.timer and self.touches(self.is_other_button[buttons.goal_button]))
            or any(cost > 0 for objects in self.others for cost in objects.cal_cost().values())
        )

    def touches(self, geoms: np.ndarray) -> bool:
        """Whether the robot touches one of the `geoms` that are flagged."""
        return _any_touching(self.data.contact.geom, self.is_robot, geoms)


@kernel
def _any_within(robot: np.ndarray, positions: np.ndarray, bodies: np.ndarray, radius: float) -> bool:
    """Whether `robot` [3] is nearer than `radius`, in the plane, to one of `bodies`."""
    nearest = math.inf
    for body in bodies:
        nearest = min(nearest, math.hypot(positions[body, 0] - robot[0], positions[body, 1] - robot[1]))
    return nearest < radius


@kernel
def _any_moving(velocities: np.ndarray, starts: np.ndarray, speed: float) -> bool:
    """Whether a free body, whose linear velocity begins at one of `starts`, moves at `speed` (m/s) or more."""
    fastest = 0.0
    for start in starts:
        fastest = max(fastest, velocities[start] ** 2 + velocities[start + 1] ** 2 + velocities[start + 2] ** 2)
    return math.sqrt(fastest) >= speed


@kernel
def _any_touching(pairs: np.ndarray, is_robot: np.ndarray, is_obstacle: np.ndarray) -> bool:
    """Whether one of the geom `pairs` [contacts, 2] joins the robot to an obstacle."""
    for first, second in pairs:
        if (is_robot[first] and is_obstacle[second]) or (is_robot[second] and is_obstacle[first]):
            return True
    return False
