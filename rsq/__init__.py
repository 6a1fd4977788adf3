"""Risk-sensitive quantile reinforcement learning. Each name is imported on first use, so that commands start fast."""

import importlib
from typing import TYPE_CHECKING, Any

from rsq.version import VERSION

if TYPE_CHECKING:
    from rsq import features, losses, networks, risk
    from rsq.errors import InputError, RsqError
    from rsq.evaluation import evaluate
    from rsq.policy import load_policy
    from rsq.training import fit
    from rsq.verdict.judge import judge

__version__ = VERSION

_HOMES = {
    "InputError": "errors",
    "RsqError": "errors",
    "evaluate": "evaluation",
    "fit": "training",
    "judge": "verdict.judge",
    "load_policy": "policy",
}
__all__ = [*_HOMES, "features", "losses", "networks", "risk"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rsq' has no attribute {name!r}")
    module = importlib.import_module(f"rsq.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module
