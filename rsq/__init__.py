"""Risk-sensitive quantile reinforcement learning. Each name is imported on first use, so that commands start fast."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsq import losses, risk
    from rsq.errors import InputError, RsqError
    from rsq.evaluation import evaluate
    from rsq.policy import load_policy
    from rsq.training import fit

__version__ = "0.1.0"
__all__ = ["InputError", "RsqError", "evaluate", "fit", "load_policy", "losses", "risk"]

_MODULES = {
    "InputError": "errors",
    "RsqError": "errors",
    "evaluate": "evaluation",
    "fit": "training",
    "load_policy": "policy",
    "losses": "losses",
    "risk": "risk",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'rsq' has no attribute {name!r}")
    module = importlib.import_module(f"rsq.{_MODULES[name]}")
    return module if name == _MODULES[name] else getattr(module, name)
