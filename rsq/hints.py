"""Types for the modules that a recipe imports, which must load without torch or NumPy."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray as Array
    from torch import Tensor

    from rsq.envs.spaces import Spaces
else:
    Array = Spaces = Tensor = Any

__all__ = ["Array", "Spaces", "Tensor"]
