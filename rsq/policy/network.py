"""A torso with rsq's heads: from inputs to quantiles of each cost-to-go, for every action."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rsq.jit import kernel
from rsq.policy.inputs import width_of

ADVANTAGE = 0.3  # actions differ by far less than states do, so their own weights move more slowly


class Outputs(NamedTuple):
    """A batch `hidden` [batch, width] before the last layer, whose `shape` is (heads, actions, quantiles).

    That layer is most of the work, so each method computes only the part that it gives.
    """

    hidden: Tensor
    weight: Tensor
    bias: Tensor
    shape: tuple[int, int, int]

    def means(self, head: int) -> Tensor:
        """[batch, actions]"""
        weight, bias = self.weight.view(*self.shape, -1)[head], self.bias.view(self.shape)[head]
        return nn.functional.linear(self.hidden, weight.mean(1), bias.mean(1))

    def quantiles(self, head: int) -> Tensor:
        """[batch, actions, quantiles]"""
        weight, bias = self.weight.view(self.shape[0], -1, self.hidden.shape[1]), self.bias.view(self.shape[0], -1)
        return nn.functional.linear(self.hidden, weight[head], bias[head]).unflatten(-1, self.shape[1:])

    def every(self) -> Tensor:
        """[batch, heads, actions, quantiles]"""
        return torch.stack([self.quantiles(head) for head in range(self.shape[0])], 1)

    def of(self, action: Tensor) -> Tensor:
        """[batch, heads, quantiles], for one `action` [batch] in each row."""
        if self.hidden.is_cpu:
            return _Compiled.apply(*self, action)
        return self.every()[torch.arange(len(action), device=action.device), :, action]


def torso(build: Callable[[int], Any], inputs: int) -> tuple[nn.Module, int]:
    """A new one, and its width."""
    if not isinstance(body := build(inputs), nn.Module):
        raise TypeError(f"build(inputs) should return a torch.nn.Module, not {body!r}.")
    return body, width_of(body.eval(), inputs)


class QuantileNetwork(nn.Module):
    """Maps inputs [batch, inputs] to `Outputs`. It starts by predicting zero.

    Where actions are only listed it is the whole network: it proposes no axes, and is its own one critic.
    """

    def __init__(self, build: Callable[[int], Any], inputs: int, shape: tuple[int, int, int], dueling: bool) -> None:
        super().__init__()
        (self.body, width), self.shape, self.dueling = torso(build, inputs), shape, dueling
        heads, actions, quantiles = shape
        self.weight = nn.Parameter(torch.zeros(math.prod(self.shape), width))
        self.bias = nn.Parameter(torch.zeros(math.prod(self.shape)))
        if self.dueling:
            self.state_value = nn.Parameter(torch.zeros(heads, 1, quantiles, width))
            self.advantage = nn.Parameter(torch.zeros(heads, actions, 1, width))

    def forward(self, inputs: Tensor) -> Outputs:
        weight: Tensor = self.weight
        if self.dueling:  # summed as weights, which are fewer than a batch's outputs
            weight = torch.add(self.state_value, weight.view(*self.shape, -1) + self.advantage, alpha=ADVANTAGE)
        return Outputs(self.body(inputs), weight, self.bias, self.shape)

    def propose(self, inputs: Tensor) -> Tensor:
        return inputs[:, :0]

    def judge(self, inputs: Tensor, axes: Tensor, most: int | None = None) -> list[Outputs]:
        return [self(inputs)]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor, shape: Any, action: Tensor) -> Tensor:
        ctx.arrays, ctx.shape = (hidden.numpy(), weight.numpy().reshape(*shape, -1), action.numpy()), weight.shape
        return torch.from_numpy(_select(*ctx.arrays, bias.numpy().reshape(shape)))

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Any, ...]:
        hidden, weight, bias = _select_backward(*ctx.arrays, slope.numpy())
        return *map(torch.from_numpy, (hidden, weight.reshape(ctx.shape), bias.ravel())), None, None


@kernel
def _select(hidden: Any, weight: Any, action: Any, bias: Any) -> Any:
    heads, _, count, width = weight.shape
    out = np.empty((len(hidden), heads, count), np.float32)
    for row, head in np.ndindex(len(hidden), heads):
        x, w, b, result = hidden[row], weight[head, action[row]], bias[head, action[row]], out[row, head]
        for j in range(0, count, 4):  # four sums at once hide each other's latency
            k, m, n = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
            p, q, r, s = b[j], b[k], b[m], b[n]
            for i in range(width):
                p, q, r, s = p + x[i] * w[j, i], q + x[i] * w[k, i], r + x[i] * w[m, i], s + x[i] * w[n, i]
            result[j], result[k], result[m], result[n] = p, q, r, s
    return out


@kernel
def _select_backward(hidden: Any, weight: Any, action: Any, slope: Any) -> tuple[Any, Any, Any]:
    of_hidden, of_weight = np.zeros(hidden.shape, np.float32), np.zeros_like(weight)
    of_bias = np.zeros(weight.shape[:3], np.float32)
    for row in range(len(hidden)):
        for head in range(len(weight)):
            for n in range(slope.shape[2]):
                taken, pull = action[row], slope[row, head, n]
                of_bias[head, taken, n] += pull
                for i in range(hidden.shape[1]):
                    of_hidden[row, i] += pull * weight[head, taken, n, i]
                    of_weight[head, taken, n, i] += pull * hidden[row, i]
    return of_hidden, of_weight, of_bias
