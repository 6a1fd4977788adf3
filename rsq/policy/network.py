"""A torso with rsq's heads: from inputs to quantiles of each cost-to-go, for every action."""

import math

import torch
from torch import Tensor, nn

from rsq.networks import Network
from rsq.policy.heads import Outputs
from rsq.policy.inputs import width_of

ADVANTAGE = 0.3  # actions differ by far less than states do, so their own weights move more slowly


class QuantileNetwork(nn.Module):
    """Maps inputs [batch, inputs] to `Outputs`. It starts by predicting zero."""

    def __init__(self, options: Network, inputs: int, heads: int, actions: int, quantiles: int) -> None:
        super().__init__()
        self.body, self.shape, self.dueling = options.build(inputs), (heads, actions, quantiles), options.dueling
        if not isinstance(self.body, nn.Module):
            raise TypeError(f"build(inputs) should return a torch.nn.Module, not {self.body!r}.")
        width = width_of(self.body.eval(), inputs)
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
