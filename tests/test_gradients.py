"""The compiled passes of a gradient step, held to torch's autograd and Adam."""

import copy

import pytest
import torch

from rsq.goal.arena.batch import ArenaBatch
from rsq.losses import Cvar
from rsq.policy.agent import Agent
from rsq.policy.network import taken
from rsq.recipe import load_recipe
from rsq.training.adam import Adam
from rsq.training.gradients import Batches, by_autograd, by_hand, gradients

RECIPES = ["qr", "expectation", "rho095", "paper/qr", "paper/expectation", "paper/rho095"]
NETWORKS = [
    [],
    ["network.hidden=[7]", "network.quantiles=3", "network.dueling=true", "network.layer_norm=false"],
    ["network.hidden=[33,5,18]", "network.dueling=false", "network.layer_norm=true"],
]


@pytest.fixture(autouse=True)
def seeded_and_without_gradients():
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def agent_of(name, overrides=(), loss=None):
    """With random weights, and a penalty that is a large part of the gradient."""
    strong = ["loss.penalty=30", "loss.temperature=0.5"] if name in ("expectation", "rho095") else []
    recipe = load_recipe(name, [*overrides, *strong])
    agent = Agent(ArenaBatch.spaces, "raw", 1, recipe.network, loss or recipe.loss, recipe.estimator)
    agent.weight.fill_(0.4)
    for parameter in agent.parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    return agent


def batches_for(agent, rows):
    heads, actions, quantiles = agent.network.shape
    shape = 3, rows
    return Batches(
        torch.randn(*shape, 72), torch.randint(actions, shape), torch.rand(shape), torch.randn(*shape, heads, quantiles)
    )


def found_by(path, agent, batches):
    network = copy.deepcopy(agent.network)
    return [(terms, [each.grad.clone() for each in network.parameters()]) for terms in path(agent, network, batches)]


@pytest.mark.parametrize("rows", [2, 150])
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("name", RECIPES)
def test_the_gradient_by_hand_is_that_of_autograd(name, network, rows):
    agent = agent_of(name, network)
    batches = batches_for(agent, rows)
    fast, plain = (found_by(path, agent, batches) for path in (by_hand, by_autograd))
    assert len(fast) == 3
    for (terms, slopes), (plain_terms, plain_slopes) in zip(fast, plain, strict=True):
        assert list(terms) == list(plain_terms) and terms == pytest.approx(plain_terms, rel=1e-4)
        for slope, plain_slope in zip(slopes, plain_slopes, strict=True):
            torch.testing.assert_close(slope, plain_slope, rtol=0, atol=1e-4 * plain_slope.abs().max().item())


def test_a_loss_with_its_own_terms_gets_its_own_gradient():
    class Flat(Cvar):
        def terms(self, prediction, estimator):
            return {"total": 0 * prediction.quantiles.sum()}

    agent = agent_of("rho095", loss=Flat())
    for terms, slopes in found_by(gradients, agent, batches_for(agent, 8)):
        assert terms == {"total": 0} and not any(slope.any() for slope in slopes)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("network", NETWORKS)
def test_each_part_of_the_outputs_is_that_of_the_whole_network(network, compiled):
    network, inputs, action = agent_of("rho095", network).network, torch.randn(40, 72), torch.randint(9, (40,))
    whole = network(inputs)
    with torch.set_grad_enabled(not compiled):
        outputs = network.outputs(inputs)
        parts = outputs.means(0), outputs.quantiles(1), outputs.of(action)
    torch.testing.assert_close(parts, (whole[:, 0].mean(-1), whole[:, 1], taken(whole, action)), rtol=0, atol=1e-4)
    assert torch.equal(taken(whole, action)[7], whole[7, :, action[7]])


def test_the_compiled_adam_is_that_of_torch_also_after_a_restore():
    ours, theirs = (torch.nn.Parameter(torch.ones(5, 9)) for _ in range(2))
    adam, plain = Adam([ours], 0.01, fused=True), torch.optim.Adam([theirs], 0.01)
    for step in range(60):
        ours.grad = theirs.grad = torch.randn(5, 9) * torch.logspace(-10, 2, 9)
        adam.descend()
        plain.step()
        if step == 30:
            adam.load_state_dict(copy.deepcopy(adam.state_dict()))
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(adam.state_dict()["state"], plain.state_dict()["state"])
