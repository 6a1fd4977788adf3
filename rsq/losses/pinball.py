"""The quantile Huber loss, written plainly and as one compiled pass."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.jit import kernel


def quantile_huber(predicted: Tensor, target: Tensor, kappa: float, anchor: float = 0.0) -> Tensor:
    """(1/N) Σ_n Σ_j |τ_n − 1[y_j < θ_n]| Huber_κ(y_j − θ_n), averaged over the batch and summed over the heads.

    `predicted` θ and `target` y are [batch, heads, N], and τ_n = (n − ½)/N. No gradient flows into the target.
    To each sum is added ½ `anchor` (mean y − mean θ)².
    """
    if predicted.device.type == "cpu" and predicted.dtype == target.dtype == torch.float32:
        return _Compiled.apply(predicted, target, kappa, anchor)
    return plain_quantile_huber(predicted, target, kappa, anchor)


def plain_quantile_huber(predicted: Tensor, target: Tensor, kappa: float, anchor: float = 0.0) -> Tensor:
    """`quantile_huber` on any device."""
    count = predicted.shape[-1]
    taus = (torch.arange(count, dtype=predicted.dtype, device=predicted.device)[:, None] + 0.5) / count
    error = target.detach()[..., None, :] - predicted[..., None]
    huber = torch.where(error.abs() <= kappa, error.square() / 2, kappa * (error.abs() - kappa / 2))
    pinball = (torch.where(error < 0, 1 - taus, taus) * huber).sum() / count
    return (pinball + anchor / 2 * (target.detach() - predicted).mean(-1).square().sum()) / len(predicted)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, predicted: Tensor, target: Tensor, kappa: float, anchor: float) -> Tensor:
        loss, ctx.gradient = _loss_and_gradient(predicted.numpy(), target.numpy(), kappa, anchor)
        return torch.from_numpy(loss)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return torch.from_numpy(upstream.item() * ctx.gradient), None, None, None


@kernel
def _loss_and_gradient(predicted: NDArray[Any], target: NDArray[Any], kappa: float, anchor: float) -> tuple[Any, Any]:
    count, bound = predicted.shape[-1], np.float32(kappa)
    # With the batch as the last axis, the inner loop is long enough to vectorise well.
    predictions, targets = predicted.copy().reshape(-1, count).T.copy(), target.copy().reshape(-1, count).T.copy()
    losses, gradient = np.zeros(predictions.shape[1], np.float32), np.zeros_like(predictions)
    for n in range(count):
        over, under = np.float32((n + 0.5) / count), np.float32(1 - (n + 0.5) / count)
        own, own_gradient = predictions[n], gradient[n]
        for wanted in targets:
            for row in range(len(own)):
                error = wanted[row] - own[row]
                slope = error if error < bound else bound
                slope = slope if slope > -bound else -bound
                pull = (under if error < 0 else over) * slope
                losses[row] += pull * (error - np.float32(0.5) * slope)
                own_gradient[row] -= pull
    gaps = (targets - predictions).sum(0) / np.float32(count)
    losses += np.float32(anchor * count / 2) * gaps * gaps
    for own_gradient in gradient:
        own_gradient -= np.float32(anchor) * gaps
    scale = np.float32(1 / (count * len(predicted)))
    return np.array(losses.sum() * scale, np.float32), (gradient * scale).T.copy().reshape(predicted.shape)
