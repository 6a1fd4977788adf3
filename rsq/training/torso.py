"""The bundled torso's passes, compiled: for a learner's targets and its actor's steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rsq.jit import kernel
from rsq.policy.actor import ActorCritic
from rsq.training.backprop import rectify, unrectify

BLOCK = 256  # rows that stay within the cache


class CompiledTorso(nn.Sequential):
    """Shares the layers of a torso that `Mlp` built, and gives the same."""

    def __init__(self, plain: Any) -> None:
        super().__init__(*plain)
        self.flat = tuple(self.parameters())
        self.each = 4 if is_normed(self) else 2

    def forward(self, input: Tensor) -> Tensor:
        return _Passes.apply(input, self.each, torch.is_grad_enabled(), *self.flat)


def is_normed(torso: nn.Module) -> bool:
    return any(isinstance(layer, nn.LayerNorm) for layer in torso.children())


def compile_torsos(network: Any) -> None:
    for each in network.critics:
        each.body = CompiledTorso(each.body)
    if isinstance(network, ActorCritic):
        network.actor[0] = CompiledTorso(network.actor[0])


class _Passes(torch.autograd.Function):
    """A layer has `each` of the parameters: a weight, a bias, and perhaps a gain and a shift."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, each: int, kept: bool, *parameters: Tensor) -> Tensor:
        given, arrays, ctx.layers = inputs.contiguous().numpy(), [one.numpy() for one in parameters], []
        for first in range(0, len(arrays), each):
            weight, others = arrays[first], np.array(arrays[first + 1 : first + each])
            standard, scales, out = _forward(given, weight, others, len(given) if kept else BLOCK)
            ctx.layers.append((given, weight, others, standard, scales, given := out))
        return torch.from_numpy(given)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Any, ...]:
        pulls, slopes, learns = np.array(upstream.numpy(), order="C"), list[Any](), ctx.needs_input_grad[-1]
        for index, layer in reversed(list(enumerate(ctx.layers))):
            pulls, of_weight, of_others = _backward(*layer, pulls, learns, index > 0 or ctx.needs_input_grad[0])
            slopes[:0] = [torch.from_numpy(each) if learns else None for each in (of_weight, *of_others)]
        return torch.from_numpy(pulls) if ctx.needs_input_grad[0] else None, None, None, *slopes


@kernel
def _forward(given: Any, weight: Any, others: Any, block: int) -> tuple[Any, Any, Any]:
    """What `rectify` leaves of the last `block` of rows, and the layer's outputs."""
    standard, scales = np.empty((block, len(weight)), np.float32), np.empty(block, np.float32)
    out, listed = np.empty((len(given), len(weight)), np.float32), [others[i] for i in range(len(others))]
    for start in range(0, len(given), max(1, block)):
        rows = given[start : start + block]
        np.dot(rows, weight.T, standard[: len(rows)])
        rectify(standard[: len(rows)], listed, scales, out[start : start + block])
    return standard, scales, out


@kernel
def _backward(
    given: Any, weight: Any, others: Any, standard: Any, scales: Any, out: Any, pulls: Any, learns: bool, passes: bool
) -> tuple[Any, Any, Any]:
    """The pulls on what was `given` if it `passes` them on, and the parameters' slopes if it `learns`.

    Numba needs an array in either case: what was not asked for is one that was at hand.
    """
    slopes, rows = np.empty_like(others), range(len(others))
    unrectify(standard, [others[i] for i in rows], [slopes[i] for i in rows], scales, out, pulls)
    return np.dot(pulls, weight) if passes else pulls, np.dot(pulls.T, given) if learns else weight, slopes
