"""The one network: from inputs to quantiles of each cost-to-go, for every action."""

import math

import torch
from torch import Tensor, nn

from rsq.recipe.model import Network

ADVANTAGE = 0.3  # actions differ by far less than states do, so their own weights move more slowly


class QuantileNetwork(nn.Module):
    """Maps inputs [batch, inputs] to [batch, heads, actions, quantiles]. It starts by predicting zero."""

    def __init__(self, options: Network, inputs: int, heads: int, actions: int, quantiles: int) -> None:
        super().__init__()
        self.body = nn.Sequential()
        for width in options.hidden:
            norm = [nn.LayerNorm(width)] if options.layer_norm else []
            self.body.extend(nn.Sequential(nn.Linear(inputs, width), *norm, nn.ReLU(inplace=True)))
            inputs = width
        self.shape, self.dueling = (heads, actions, quantiles), options.dueling
        self.weight = nn.Parameter(torch.zeros(math.prod(self.shape), inputs))
        self.bias = nn.Parameter(torch.zeros(math.prod(self.shape)))
        if self.dueling:
            self.state_value = nn.Parameter(torch.zeros(heads, 1, quantiles, inputs))
            self.advantage = nn.Parameter(torch.zeros(heads, actions, 1, inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        weight: Tensor = self.weight
        if self.dueling:  # summed as weights, which are fewer than a batch's outputs
            own = weight.unflatten(0, self.shape) + self.advantage
            weight = torch.add(self.state_value, own, alpha=ADVANTAGE).flatten(0, 2)
        return nn.functional.linear(self.body(inputs), weight, self.bias).unflatten(-1, self.shape)
