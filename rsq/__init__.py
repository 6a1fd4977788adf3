"""Risk-sensitive quantile reinforcement learning. Each name is imported on first use, so that commands start fast."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsq import features, losses, networks, risk
    from rsq.errors import InputError, RsqError
    from rsq.evaluation import evaluate
    from rsq.policy import load_policy
    from rsq.training import fit

__version__ = "0.7.0"
__all__ = ["InputError", "RsqError", "evaluate", "features", "fit", "load_policy", "losses", "networks", "risk"]

_HOMES = dict(InputError="errors", RsqError="errors", evaluate="evaluation", fit="training", load_policy="policy")  # noqa: C408


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rsq' has no attribute {name!r}")
    module = importlib.import_module(f"rsq.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module
