"""The quantile Huber loss, written plainly and as one compiled pass."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rsq.system.jit import kernel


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
        loss, ctx.gradient = loss_and_gradient(predicted.numpy(), target.numpy(), float(kappa), float(anchor))
        return torch.tensor(loss, dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None, None]:
        return torch.from_numpy(upstream.item() * ctx.gradient), None, None, None


@kernel
def loss_and_gradient(predicted: NDArray[Any], target: NDArray[Any], kappa: float, anchor: float) -> Any:
    (rows, heads, count), bound = predicted.shape, np.float32(kappa)
    scale, gradients = 1 / (count * rows), np.empty((rows, heads, count), np.float32)
    # With the batch as the last axis, the inner loop is long enough to vectorise well.
    room = np.zeros((3 * count + 2, rows * heads), np.float32)
    predictions, targets, gradient = room[:count], room[count : 2 * count], room[2 * count : 3 * count]
    losses, gaps = room[-2], room[-1]
    for row in range(rows):
        for head in range(heads):
            for n in range(count):
                predictions[n, row * heads + head] = predicted[row, head, n]
                targets[n, row * heads + head] = target[row, head, n]
    for n in range(count):
        over, under = np.float32((n + 0.5) / count), np.float32(1 - (n + 0.5) / count)
        own, own_gradient = predictions[n], gradient[n]
        for row in range(len(own)):
            gaps[row] += (targets[n, row] - own[row]) / np.float32(count)
        for wanted in targets:
            for row in range(len(own)):
                error = wanted[row] - own[row]
                clipped = error if error < bound else bound
                clipped = clipped if clipped > -bound else -bound
                weighted = (under if error < 0 else over) * clipped
                losses[row] += weighted * (error - np.float32(0.5) * clipped)
                own_gradient[row] -= weighted
    total, factor = 0.0, np.float32(scale)
    for row in range(rows):
        for head in range(heads):
            gap = gaps[row * heads + head]
            total += losses[row * heads + head] + anchor * count / 2 * gap * gap
            for n in range(count):
                gradients[row, head, n] = (gradient[n, row * heads + head] - np.float32(anchor) * gap) * factor
    return total * scale, gradients
