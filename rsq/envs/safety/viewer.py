"""The off-screen viewer that Safety-Gymnasium's drawing code expects, made of today's Gymnasium's."""

import contextlib
from typing import Any

import numpy as np
from gymnasium.envs.mujoco.mujoco_rendering import OffScreenViewer


class Viewer(OffScreenViewer):
    """Each has an OpenGL context of its own, and takes it up before it draws or frees anything.

    Its free camera follows the robot.
    """

    def __init__(self, model: Any, data: Any) -> None:
        super().__init__(model, data, model.vis.global_.offwidth, model.vis.global_.offheight)
        self._overlays: dict[Any, Any] = {}
        self.cam.distance, self.cam.azimuth, self.cam.elevation = 4.0, 90, -65  # steep, to see over a race's walls

    def add_marker(self, **marker: Any) -> None:
        super().add_marker(**marker | {"rgba": np.asarray(marker["rgba"], np.float32)})

    def render(self, *arguments: Any, **options: Any) -> Any:
        self.make_context_current()
        self.cam.lookat[:] = *self.data.body("agent").xpos[:2], 0
        return super().render(*arguments, **options)

    def free(self) -> None:
        if resources := vars(self).pop("con", None):
            with contextlib.suppress(Exception):  # as Python exits, OpenGL may have gone first
                self.make_context_current()
                resources.free()
                super().free()
