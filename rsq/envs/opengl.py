"""Find an OpenGL for MuJoCo's pictures. Left to itself it looks for a display, and may abort where there is none."""

import contextlib
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator

from rsq.errors import InputError
from rsq.system.patching import replaced, with_variables

VARIABLE = "MUJOCO_GL"
BACKENDS = ("egl", "osmesa", "glfw") if sys.platform == "linux" else ("glfw",)
TRIAL = "import mujoco, os; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).render(); os._exit(0)"
TRIAL_SECONDS = 120


class NoOpenGL(InputError):
    def __init__(self) -> None:
        chosen = os.environ.get(VARIABLE)
        super().__init__(
            (f"MuJoCo cannot draw with {VARIABLE}={chosen}. Unset it, and rsq finds what works. " if chosen else "")
            + ("" if chosen else "MuJoCo finds no OpenGL to draw with. ")
            + "Mesa's OpenGL needs no display or GPU: `apt-get install libegl1 libgl1 libgl1-mesa-dri` (or libosmesa6) "
            "on Debian and Ubuntu, `dnf install mesa-libEGL mesa-libGL mesa-dri-drivers` on Fedora."
        )


def choose() -> bool:
    """Set MuJoCo's variable to a backend that draws, unless the user has set it. Returns whether there is one."""
    if importlib.util.find_spec("mujoco"):
        for backend in [os.environ[VARIABLE]] if os.environ.get(VARIABLE) else BACKENDS:
            if _draws(backend):
                os.environ[VARIABLE] = backend
                return True
    return False


def require() -> None:
    if not choose():
        raise NoOpenGL


@functools.cache
def _draws(backend: str) -> bool:
    """Tried in another process, since a failure can end it, and PyOpenGL loads only one backend."""
    command = [sys.executable, "-c", TRIAL]
    variables = {**os.environ, VARIABLE: backend}
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(subprocess.TimeoutExpired):  # for MuJoCo's log
        return not subprocess.run(
            command, env=variables, cwd=folder, capture_output=True, timeout=TRIAL_SECONDS
        ).returncode
    return False


@contextlib.contextmanager
def if_needed() -> Iterator[None]:
    """For an environment that may draw with MuJoCo. Without OpenGL, its attempt raises NoOpenGL."""
    if choose():
        yield
        return
    # Gymnasium's half-built viewer raises again when it is deleted.
    with with_variables(**{VARIABLE: "disable"}), replaced(sys, "unraisablehook", lambda _: None):
        try:
            yield
            return
        except Exception as error:
            if not (isinstance(error, NoOpenGL) or _raised_in_mujocos_drawing(error)):
                raise
    raise NoOpenGL from None


def _raised_in_mujocos_drawing(error: BaseException | None) -> bool:
    found = False
    while error:
        files = [each.filename for each in traceback.extract_tb(error.__traceback__)]
        found |= any("render" in each.partition("mujoco")[2] for each in files)
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__
    return found
