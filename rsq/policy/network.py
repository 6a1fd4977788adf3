"""The one network: from inputs to quantiles of each cost-to-go, for every action."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rsq.networks import Network
from rsq.policy import layers
from rsq.policy.inputs import width_of

ADVANTAGE = 0.3  # actions differ by far less than states do, so their own weights move more slowly


class Outputs(NamedTuple):
    """A batch before the last layer. That is most of the work, so each method computes only the part that it gives."""

    hidden: Tensor
    """[batch, width]"""
    weight: Tensor
    """[heads, actions, quantiles, width]"""
    bias: Tensor
    """[heads, actions, quantiles]"""

    def means(self, head: int) -> Tensor:
        """[batch, actions]"""
        return nn.functional.linear(self.hidden, self.weight[head].mean(1), self.bias[head].mean(1))

    def quantiles(self, head: int) -> Tensor:
        """[batch, actions, quantiles]"""
        flat = nn.functional.linear(self.hidden, self.weight[head].flatten(0, 1), self.bias[head].flatten())
        return flat.unflatten(-1, self.bias.shape[1:])

    def of(self, action: Tensor) -> Tensor:
        """[batch, heads, quantiles], for one `action` [batch] in each row."""
        if is_compiled(self.hidden):
            return torch.from_numpy(layers.select(*(each.numpy() for each in (*self, action))))
        return taken(torch.stack([self.quantiles(head) for head in range(len(self.bias))], 1), action)


class Activation(NamedTuple):
    """What a compiled hidden layer gave, and what its backward pass needs."""

    out: Tensor
    normalised: layers.Floats
    factors: layers.Floats


class QuantileNetwork(nn.Module):
    """Maps inputs [batch, inputs] to [batch, heads, actions, quantiles]. It starts by predicting zero."""

    def __init__(self, options: Network, inputs: int, heads: int, actions: int, quantiles: int) -> None:
        super().__init__()
        self.body = options.build(inputs).eval()
        inputs = width_of(self.body, inputs)
        self.compiled = options.name == "mlp"
        self.hidden_layers: list[tuple[nn.Linear, nn.LayerNorm | None]] = [
            (each, after if isinstance(after, nn.LayerNorm) else None)
            for each, after in pairwise(self.body.children())
            if isinstance(each, nn.Linear)
        ]
        self.shape, self.dueling = (heads, actions, quantiles), options.dueling
        self.weight = nn.Parameter(torch.zeros(math.prod(self.shape), inputs))
        self.bias = nn.Parameter(torch.zeros(math.prod(self.shape)))
        if self.dueling:
            self.state_value = nn.Parameter(torch.zeros(heads, 1, quantiles, inputs))
            self.advantage = nn.Parameter(torch.zeros(heads, actions, 1, inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        hidden, weight, bias = self.outputs_of(self.body(inputs))
        return nn.functional.linear(hidden, weight.flatten(0, 2), bias.flatten()).unflatten(-1, self.shape)

    def outputs(self, inputs: Tensor) -> Outputs:
        return self.outputs_of(
            self.activations(inputs)[-1].out if self.compiled and is_compiled(inputs) else self.body(inputs)
        )

    def outputs_of(self, hidden: Tensor) -> Outputs:
        weight = self.weight.view(*self.shape, -1)
        if self.dueling:  # summed as weights, which are fewer than a batch's outputs
            weight = torch.add(self.state_value, weight + self.advantage, alpha=ADVANTAGE)
        return Outputs(hidden, weight, self.bias.view(self.shape))

    def activations(self, inputs: Tensor) -> list[Activation]:
        """`body`, compiled."""
        found = []
        for linear, norm in self.hidden_layers:
            sums = nn.functional.linear(inputs, linear.weight)
            inputs, normalised = torch.empty_like(sums), sums.numpy()
            gain, shift = (norm.weight.numpy(), norm.bias.numpy()) if norm else (layers.NONE, layers.NONE)
            factors = layers.activate(normalised, linear.bias.numpy(), gain, shift, inputs.numpy())
            found.append(Activation(inputs, normalised, factors))
        return found


def is_compiled(values: Tensor) -> bool:
    """Whether the kernels in `layers` take these values."""
    plain = torch.is_grad_enabled() or torch.compiler.is_exporting()
    return not plain and values.is_cpu and values.dtype == torch.float32


def taken(quantiles: Tensor, action: Tensor) -> Tensor:
    """Of `quantiles` [batch, heads, actions, quantiles], those [batch, heads, quantiles] of one action in each row."""
    return quantiles[torch.arange(len(action), device=action.device), :, action]
