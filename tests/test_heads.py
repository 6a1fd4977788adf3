"""The shortcuts through the network's last layer, held to the whole layer under autograd."""

import pytest
import torch

from rsq.goal.arena.batch import ArenaBatch
from rsq.losses import Prediction
from rsq.policy.agent import Agent, Senses
from rsq.policy.network import SHARPNESS
from rsq.recipe import load_recipe
from rsq.training.prediction import OnDemand

RECIPES = ["avi", "qr", "expectation", "rho095", "paper/qr", "paper/expectation", "paper/rho095"]
NETWORKS = [
    [],
    ["network.hidden=[7]", "network.quantiles=3", "network.dueling=true", "network.layer_norm=false"],
    ["network.hidden=[33,5,18]", "network.dueling=false", "network.layer_norm=true"],
]


def agent_of(name, overrides):
    """With random weights, and a penalty that is a large part of the gradient."""
    torch.manual_seed(0)
    strong = ["loss.penalty=30", "loss.temperature=0.5"] if name in ("expectation", "rho095") else []
    recipe = load_recipe(name, [*overrides, *strong, "network.weighted=false"])
    agent = Agent(ArenaBatch.spaces, Senses("raw", False, 0, 1), recipe.network, recipe.loss, recipe.estimator)
    for parameter in agent.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return agent


def whole(outputs):
    weight = outputs.weight.reshape(len(outputs.bias), -1)
    return (outputs.hidden @ weight.T + outputs.bias).unflatten(-1, outputs.shape)


@pytest.mark.parametrize("rows", [2, 150])
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("name", RECIPES)
def test_a_loss_and_its_gradient_are_those_of_the_whole_layer(name, network, rows):
    agent = agent_of(name, network)
    heads, actions, count = agent.network.shape
    outputs, action = agent.network(torch.randn(rows, 72)), torch.randint(actions, (rows,))
    rest, every = (torch.randn(rows, heads, count), torch.rand(rows), 0.4), whole(outputs)
    predictions = OnDemand(outputs, outputs.of(action), *rest), Prediction(every, every[range(rows), :, action], *rest)
    fast, plain = (agent.loss.terms(each, agent.estimator) for each in predictions)
    torch.testing.assert_close(fast, plain, rtol=1e-4, atol=0)
    slopes = (torch.autograd.grad(each["total"], [*agent.parameters()], retain_graph=True) for each in (fast, plain))
    for slope, plain_slope in zip(*slopes, strict=True):
        torch.testing.assert_close(slope, plain_slope, rtol=0, atol=1e-4 * plain_slope.abs().max().item())


@pytest.mark.parametrize("network", NETWORKS)
def test_each_part_of_the_outputs_is_that_of_the_whole_layer(network):
    outputs = agent_of("rho095", network).network(torch.randn(40, 72))
    every, asked = whole(outputs), OnDemand(outputs, None, None, None, 0).quantiles
    parts = outputs.means(0), outputs.quantiles(1), asked
    torch.testing.assert_close(parts, (every[:, 0].mean(-1), every[:, 1], every), rtol=0, atol=1e-4)
    assert asked.requires_grad


@pytest.mark.parametrize("network", NETWORKS)
def test_positive_violations_are_a_softplus_of_the_layer_whose_gradient_passes_straight_through(network):
    agent = agent_of("rho095", [*network, "loss.positive=true"])
    outputs, action = agent.network(3 * torch.randn(40, 72)), torch.randint(9, (40,))
    linear = whole(outputs)
    expected = torch.stack([linear[:, 0], (SHARPNESS * linear[:, 1]).exp().log1p() / SHARPNESS], 1)
    assert linear[:, 0].min() < 0 and linear[:, 1].min() < 0 <= outputs.quantiles(1).min()
    parts = outputs.every(), outputs.means(1), outputs.of(action)
    twins = expected, expected[:, 1].mean(-1), expected[range(40), :, action]
    torch.testing.assert_close(parts, twins, rtol=0, atol=1e-4)
    taken = outputs.of(action), linear[range(40), :, action]
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), outputs.bias) for each in taken))
