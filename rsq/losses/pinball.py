"""The quantile Huber loss, written plainly and as one compiled pass."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.jit import kernel


def quantile_huber(predicted: Tensor, target: Tensor, kappa: float) -> Tensor:
    """(1/N) Σ_n Σ_j |τ_n − 1[y_j < θ_n]| Huber_κ(y_j − θ_n), averaged over the batch and summed over the heads.

    `predicted` θ and `target` y are [batch, heads, N], and τ_n = (n − ½)/N. No gradient flows into the target.
    """
    if predicted.device.type == "cpu" and predicted.dtype == target.dtype == torch.float32:
        return _Compiled.apply(predicted, target, kappa)
    return plain_quantile_huber(predicted, target, kappa)


def plain_quantile_huber(predicted: Tensor, target: Tensor, kappa: float) -> Tensor:
    """`quantile_huber` on any device."""
    count = predicted.shape[-1]
    taus = (torch.arange(count, dtype=predicted.dtype, device=predicted.device)[:, None] + 0.5) / count
    error = target.detach()[..., None, :] - predicted[..., None]
    huber = torch.where(error.abs() <= kappa, error.square() / 2, kappa * (error.abs() - kappa / 2))
    return (torch.where(error < 0, 1 - taus, taus) * huber).sum() / (count * len(predicted))


def quantile_huber_and_slope(
    predicted: NDArray[Any], target: NDArray[Any], kappa: float, share: float = 1.0
) -> tuple[float, NDArray[Any]]:
    """`quantile_huber` of float32 arrays, and `share` times its gradient."""
    count, scale = predicted.shape[-1], 1 / (predicted.shape[-1] * len(predicted))
    # With the batch as the last axis, the inner loop is long enough to vectorise well.
    columns = (np.ascontiguousarray(each.reshape(-1, count).T) for each in (predicted, target))
    loss, gradient = _loss_and_gradient(*columns, np.float32(kappa))
    return loss * scale, np.multiply(gradient.T, np.float32(share * scale), order="C").reshape(predicted.shape)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, predicted: Tensor, target: Tensor, kappa: float) -> Tensor:
        loss, slope = quantile_huber_and_slope(predicted.detach().numpy(), target.detach().numpy(), kappa)
        ctx.gradient = torch.from_numpy(slope)
        return torch.tensor(loss, dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.gradient, None, None


@kernel
def _loss_and_gradient(predicted: NDArray[Any], target: NDArray[Any], kappa: np.float32) -> tuple[float, NDArray[Any]]:
    """The summed loss of quantiles [N, rows], and its gradient."""
    count, rows = predicted.shape
    losses, gradient = np.zeros(rows, np.float32), np.zeros_like(predicted)
    for n in range(count):
        over, under = np.float32((n + 0.5) / count), np.float32(1 - (n + 0.5) / count)
        own, own_gradient = predicted[n], gradient[n]
        for j in range(count):
            wanted = target[j]
            for row in range(rows):
                error = wanted[row] - own[row]
                slope = error if error < kappa else kappa
                slope = slope if slope > -kappa else -kappa
                pull = (under if error < 0 else over) * slope
                losses[row] += pull * (error - np.float32(0.5) * slope)
                own_gradient[row] -= pull
    return losses.sum(), gradient
