"""What every estimator promises: checked input, arithmetic in double precision, a result in the caller's dtype."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import Any

from rsq.errors import InputError
from rsq.hints import Tensor
from rsq.system.exporting import EXPORTING


def checked(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a method of (samples), (samples, beta) or (samples, threshold). Integer samples give the default float."""
    check = {"var": _check_beta, "cvar": _check_beta, "tail_probability": _check_threshold}.get(method.__name__)

    @functools.wraps(method)
    def wrapper(self: Any, samples: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        import torch

        if EXPORTING.get():  # an exported graph cannot branch on values
            return method(self, samples, *args, **kwargs)
        _check_samples(samples)
        if check:
            check(*args, **kwargs)
        widest = torch.float32 if samples.is_mps else torch.float64
        result = method(self, samples.to(widest), *args, **kwargs)
        return result.to(samples.dtype if samples.is_floating_point() else torch.get_default_dtype())

    return wrapper


def _check_samples(samples: Tensor) -> None:
    import torch

    if not isinstance(samples, torch.Tensor):
        raise InputError(f"samples must be a tensor, not {type(samples).__name__}. Use torch.as_tensor(samples).")
    if samples.ndim == 0 or samples.shape[-1] == 0:
        raise InputError(f"There are no samples on the last axis of shape {list(samples.shape)}. Give at least one.")
    if samples.is_complex():
        raise InputError(f"samples must be real, not {samples.dtype}.")
    if not (finite := samples.isfinite()).all():
        raise InputError(f"samples hold NaN or infinity, first at index {(~finite).nonzero()[0].tolist()}.")


def _check_beta(beta: float) -> None:
    if not (isinstance(beta, Real) and 0 < float(beta) < 1):
        raise InputError(f"beta must be a number strictly between 0 and 1, such as 0.95, not {beta!r}.")


def _check_threshold(threshold: float | Tensor) -> None:
    import torch

    if torch.as_tensor(threshold).isnan().any():
        raise InputError("threshold is NaN.")
