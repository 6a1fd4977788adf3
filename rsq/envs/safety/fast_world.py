"""A MuJoCo world that is compiled once, without textures, and whose resting objects sleep."""

import string
from typing import Any
from xml.etree import ElementTree

import mujoco
import numpy as np

from rsq.envs.safety.bridge import World

# A vase costs while it moves at 1e-4 m/s or more. Sleep zeroes its velocity, so it must come well below that.
SLEEP_SPEED = 1e-5


class FastWorld(World):
    """Safety-Gymnasium writes and compiles a model per episode; here later episodes move the first one's bodies."""

    textures: tuple[str, ...] = ()
    """The types of those to keep, for pictures: "2d" and "skybox"."""

    @property
    def xml_string(self) -> str | None:
        return self._xml_string

    @xml_string.setter
    def xml_string(self, xml: str | None) -> None:
        # `World.build` stores its XML here just before compiling it, which is the one chance to edit it.
        self._xml_string = xml and _lighten(xml, self.textures)

    def build(self) -> None:
        if self.model is None:
            super().build()
            _let_objects_sleep(self.model)
        # The first episode is posed like the rest, so that a seed's episode does not depend on its turn.
        self._pose("agent", np.r_[self.agent_xy, self._agent.z_height], self.agent_rot)
        for name, body in (self.geoms | self.free_geoms).items():
            self._pose(name, body["pos"], None if body["type"] == "mesh" else body["rot"])
        for name, ghost in self.mocaps.items():
            self.model.geom(name).pos, self.model.geom(name).quat = ghost["pos"], _turned(ghost["rot"])  # only seen
            self.model.equality(name).data[3:10] = 0  # an unset weld takes its bodies' relative pose in mj_setConst
        mujoco.mj_setConst(self.model, self.data)
        mujoco.mj_resetData(self.model, self.data)

    def _pose(self, name: str, position: np.ndarray, heading: float | None) -> None:
        body = self.model.body(name)
        body.pos = position
        if heading is not None:  # a mesh is never turned
            body.quat = _turned(heading)
        if body.jntnum[0] and self.model.jnt_type[body.jntadr[0]] == mujoco.mjtJoint.mjJNT_FREE:
            start = self.model.jnt_qposadr[body.jntadr[0]]
            self.model.qpos0[start : start + 7] = *body.pos, *body.quat


def _turned(heading: float) -> tuple[float, ...]:
    return np.cos(heading / 2), 0, 0, np.sin(heading / 2)


def _lighten(xml: str, textures: tuple[str, ...]) -> str:
    """Drop other textures, and the fixed limits on contacts, for which MuJoCo reserves far more memory than it uses."""
    root = ElementTree.fromstring(xml)
    for parent in list(root.iter()):
        if not textures:
            parent.attrib.pop("texture", None)
        parent[:] = [each for each in parent if each.tag not in ("texture", "size") or each.get("type") in textures]
    return ElementTree.tostring(root, encoding="unicode")


def _let_objects_sleep(model: Any) -> None:
    """Leave resting vases and boxes out of the physics until something touches them. Nothing else may sleep."""
    model.opt.enableflags |= mujoco.mjtEnableBit.mjENBL_SLEEP
    model.opt.sleep_tolerance = SLEEP_SPEED
    policy = mujoco.mjtSleepPolicy
    # Under the Racecar's Runge-Kutta integrator a body that falls asleep wakes at once, but one that starts asleep
    # stays so until it is touched. The box cannot start asleep: it may be placed touching the robot.
    runge_kutta = model.opt.integrator == mujoco.mjtIntegrator.mjINT_RK4
    sleepers = {
        "vase": policy.mjSLEEP_INIT if runge_kutta else policy.mjSLEEP_ALLOWED,
        "push_box": policy.mjSLEEP_ALLOWED,
    }
    for tree, body in enumerate(model.tree_bodyadr):
        kind = model.body(body).name.rstrip(string.digits)
        model.tree_sleep_policy[tree] = sleepers.get(kind, policy.mjSLEEP_NEVER)
