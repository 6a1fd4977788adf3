"""Safety-Gymnasium and MuJoCo are optional. Their absence is one plain error."""

import contextlib
from collections.abc import Iterator

import gymnasium

from rsq.errors import InputError

# Safety-Gymnasium's own pins exclude current Python, hence the second command and its --no-deps.
INSTALL_LINE = 'pip install "mujoco>=4.2" imageio pyyaml xmltodict && pip install --no-deps safety-gymnasium==1.0.0'


class SimulatorMissing(InputError):
    """Safety-Gymnasium, or a package that it needs, is not installed."""


@contextlib.contextmanager
def importing_for(env_id: str) -> Iterator[None]:
    """Within it, a package that is not there raises SimulatorMissing."""
    try:
        yield
    except (ModuleNotFoundError, gymnasium.error.DependencyNotInstalled) as error:
        raise SimulatorMissing(
            f"{env_id} needs the Safety-Gymnasium simulator ({error}). Install it with: {INSTALL_LINE}"
        ) from error
