"""A torso with rsq's heads: from inputs to quantiles of each cost-to-go, for every action."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rsq.policy.inputs import width_of
from rsq.system.jit import kernel

ADVANTAGE = 0.3  # actions differ by far less than states do, so their own weights move more slowly
SHARPNESS = 5.0  # of the softplus, for each of the network's units


class Outputs(NamedTuple):
    """A batch `hidden` [batch, width] before the last layer, whose `shape` is (heads, actions, quantiles).

    That layer is most of the work, so each method computes only the part that it gives. If they are `positive`, the
    quantiles of every head but the first, which is the task's, pass through a softplus.
    """

    hidden: Tensor
    weight: Tensor
    bias: Tensor
    shape: tuple[int, int, int]
    positive: bool = False

    def means(self, head: int) -> Tensor:
        """[batch, actions]"""
        if self.positive and head > 0:
            return self.quantiles(head).mean(-1)
        weight = self.weight.view(*self.shape, -1)[head]
        bias = self.bias.view(self.shape)[head]
        return nn.functional.linear(self.hidden, weight.mean(1), bias.mean(1))

    def quantiles(self, head: int) -> Tensor:
        """[batch, actions, quantiles]"""
        weight = self.weight.view(self.shape[0], -1, self.hidden.shape[1])
        bias = self.bias.view(self.shape[0], -1)
        linear = nn.functional.linear(self.hidden, weight[head], bias[head]).view(-1, *self.shape[1:])
        return nn.functional.softplus(linear, SHARPNESS) if self.positive and head > 0 else linear

    def every(self) -> Tensor:
        """[batch, heads, actions, quantiles]"""
        return torch.stack([self.quantiles(head) for head in range(self.shape[0])], 1)

    def of(self, action: Tensor) -> Tensor:
        """[batch, heads, quantiles], for one `action` [batch] in each row.

        The gradient passes straight through the softplus, as it does through the link of a Poisson regression.
        """
        if self.hidden.is_cpu:
            atoms = _Compiled.apply(self.hidden, self.weight, self.bias, self.shape, action)
        else:
            atoms = self._replace(positive=False).every()[torch.arange(len(action), device=action.device), :, action]
        if not self.positive:
            return atoms
        linked = atoms.detach().clone()
        linked[:, 1:] = nn.functional.softplus(linked[:, 1:], SHARPNESS)
        return linked + (atoms - atoms.detach())


def torso(build: Callable[[int], Any], inputs: int) -> tuple[nn.Module, int]:
    """A new one, and its width."""
    if not isinstance(body := build(inputs), nn.Module):
        raise TypeError(f"build(inputs) should return a torch.nn.Module, not {body!r}.")
    return body, width_of(body.eval(), inputs)


class QuantileNetwork(nn.Module):
    """Maps inputs [batch, inputs] to `Outputs`. Its last layer starts at zero.

    For discrete actions it is the whole network, as in QR-DQN: it proposes nothing, and is its own one critic.
    """

    def __init__(
        self, build: Callable[[int], Any], inputs: int, shape: tuple[int, int, int], dueling: bool, positive: bool
    ) -> None:
        super().__init__()
        self.body, width = torso(build, inputs)
        self.shape = shape
        self.dueling = dueling
        self.positive = positive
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
        return Outputs(self.body(inputs), weight, self.bias, self.shape, self.positive)

    def propose(self, inputs: Tensor) -> Tensor:
        return inputs[:, :0]

    def evaluate(self, inputs: Tensor, continuous: Tensor, most: int | None = None) -> list[Outputs]:
        return [self(inputs)]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor, shape: Any, action: Tensor) -> Tensor:
        ctx.arrays = (hidden.numpy(), weight.numpy().reshape(*shape, -1), action.numpy())
        ctx.shape = weight.shape
        return torch.from_numpy(_select(*ctx.arrays, bias.numpy().reshape(shape)))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        hidden, weight, bias = _select_backward(*ctx.arrays, gradient.numpy())
        return *map(torch.from_numpy, (hidden, weight.reshape(ctx.shape), bias.ravel())), None, None


@kernel
def _by_action(actions: Any, count: int) -> tuple[Any, Any]:
    """The rows in order of their action, and where each action's begin. Those then share one matrix product."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(actions), np.int64)
    for action in actions:
        starts[action + 2] += 1
    for action in range(count):
        starts[action + 2] += starts[action + 1]
    for row, action in enumerate(actions):
        order[starts[action + 1]] = row
        starts[action + 1] += 1
    return order, starts


@kernel
def _gather(source: Any, order: Any, out: Any) -> None:
    for row in range(len(order)):
        given, taken = source[order[row]], out[row]
        for i in range(len(taken)):
            taken[i] = given[i]


@kernel
def _select(hidden: Any, weight: Any, action: Any, bias: Any) -> Any:
    heads, actions, count, _ = weight.shape
    order, starts = _by_action(action, actions)
    ordered, out = np.empty(hidden.shape, np.float32), np.empty((len(hidden), heads, count), np.float32)
    _gather(hidden, order, ordered)
    for taken, head in np.ndindex(actions, heads):
        begin, end = starts[taken], starts[taken + 1]
        if begin < end:
            sums = np.dot(ordered[begin:end], weight[head, taken].T)
            for row in range(len(sums)):
                for n in range(count):
                    out[order[begin + row], head, n] = sums[row, n] + bias[head, taken, n]
    return out


@kernel
def _select_backward(hidden: Any, weight: Any, action: Any, gradient: Any) -> tuple[Any, Any, Any]:
    of_hidden, of_weight = np.zeros(hidden.shape, np.float32), np.zeros_like(weight)
    of_bias = np.zeros(weight.shape[:3], np.float32)
    for row in range(len(hidden)):
        for head in range(len(weight)):
            for n in range(gradient.shape[2]):
                taken, upstream = action[row], gradient[row, head, n]
                of_bias[head, taken, n] += upstream
                for i in range(hidden.shape[1]):
                    of_hidden[row, i] += upstream * weight[head, taken, n, i]
                    of_weight[head, taken, n, i] += upstream * hidden[row, i]
    return of_hidden, of_weight, of_bias
