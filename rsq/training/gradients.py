"""The loss and the network's gradient: by autograd, or by hand where that is faster.

Each of the two takes several batches. For one after another, it sets the `grad` of the network's parameters and yields
the terms of the loss; the caller then takes the step. Call them with gradients disabled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rsq.losses import Penalised, Prediction, Quantile
from rsq.losses.base import TASK, VIOLATION
from rsq.losses.penalised import PENALISED_ROWS
from rsq.losses.pinball import quantile_huber_and_slope
from rsq.policy import layers
from rsq.policy.agent import Agent
from rsq.policy.network import ADVANTAGE, Activation, Outputs, QuantileNetwork, is_compiled, taken


class Batches(NamedTuple):
    """Transitions with their Bellman targets, in the network's units. Each tensor starts [batches, rows]."""

    inputs: Tensor
    action: Tensor
    violation_cost: Tensor
    target: Tensor


def gradients(agent: Agent, network: QuantileNetwork, batches: Batches) -> Iterator[dict[str, float]]:
    known = type(agent.loss).terms in (Quantile.terms, Penalised.terms)
    return (by_hand if known and network.compiled and is_compiled(batches.inputs) else by_autograd)(
        agent, network, batches
    )


def by_autograd(agent: Agent, network: QuantileNetwork, batches: Batches) -> Iterator[dict[str, float]]:
    """Serves any loss, on any device."""
    for inputs, action, violation_cost, target in zip(*batches, strict=True):
        with torch.enable_grad():
            quantiles = network(inputs)
            prediction = Prediction(quantiles, taken(quantiles, action), target, violation_cost, float(agent.weight))
            terms = agent.loss.terms(prediction, agent.estimator)
            network.zero_grad()
            terms["total"].backward()
        yield {name: term.item() for name, term in terms.items()}


def by_hand(agent: Agent, network: QuantileNetwork, batches: Batches) -> Iterator[dict[str, float]]:
    """Serves the built-in quantile losses on a CPU. Their regression needs the outputs of one action in each row."""
    loss, stored_risks = agent.loss, None
    assert isinstance(loss, Quantile)
    of_regression, of_risk = loss.shares_at(float(agent.weight)) if isinstance(loss, Penalised) else (1.0, 0.0)
    if isinstance(loss, Penalised) and loss.form == "batch":
        stored_risks = loss.batch_penalty(batches.violation_cost, agent.estimator).tolist()
    columns = zip(batches.inputs, batches.action.numpy(), batches.target.numpy(), strict=True)
    for index, (inputs, action, target) in enumerate(columns):
        activations = network.activations(inputs)
        outputs = network.outputs_of(activations[-1].out)
        hidden, weight, bias = (each.numpy() for each in outputs)
        predicted = layers.select(hidden, weight, bias, action)
        regression, slope = quantile_huber_and_slope(predicted, target, loss.kappa, of_regression)
        slopes = Outputs(*map(torch.from_numpy, layers.select_backward(slope, hidden, weight, action)))
        terms = {"total": regression, "quantile": regression}
        if isinstance(loss, Penalised):
            risk = stored_risks[index] if stored_risks else _add_policy_penalty(agent, loss, outputs, slopes, of_risk)
            terms |= {"total": of_regression * regression + of_risk * risk, "risk": risk}
        _last_layer_backward(network, slopes)
        _body_backward(network, inputs, activations, slopes.hidden)
        yield terms


def _add_policy_penalty(agent: Agent, loss: Penalised, outputs: Outputs, slopes: Outputs, share: float) -> float:
    """Return the penalty, and add `share` of its gradient to `slopes`. That flows through the task's means alone."""
    few = outputs._replace(hidden=outputs.hidden[:PENALISED_ROWS])
    means, violations = few.means(TASK).requires_grad_(), few.quantiles(VIOLATION)
    with torch.enable_grad():
        penalty = loss.policy_penalty(means, violations, float(agent.weight), agent.estimator)
    slope = torch.autograd.grad(penalty, means)[0] * (share / violations.shape[-1])
    slopes.hidden[:PENALISED_ROWS].addmm_(slope, few.weight[TASK].sum(1))
    slopes.weight[TASK].add_((slope.T @ few.hidden)[:, None])
    slopes.bias[TASK].add_(slope.sum(0)[:, None])
    return penalty.item()


def _last_layer_backward(network: QuantileNetwork, slopes: Outputs) -> None:
    if network.dueling:
        network.state_value.grad = slopes.weight.sum(1, keepdim=True)
        network.advantage.grad = slopes.weight.mul_(ADVANTAGE).sum(2, keepdim=True)
    network.weight.grad, network.bias.grad = slopes.weight.flatten(0, 2), slopes.bias.flatten()


def _body_backward(network: QuantileNetwork, inputs: Tensor, activations: list[Activation], slope: Tensor) -> None:
    for depth in reversed(range(len(activations))):
        (linear, norm), (out, normalised, factors) = network.hidden_layers[depth], activations[depth]
        gain = norm.weight.numpy() if norm else layers.NONE
        of_bias, of_gain, of_shift = layers.activate_backward(slope.numpy(), out.numpy(), normalised, factors, gain)
        linear.bias.grad = torch.from_numpy(of_bias)
        linear.weight.grad = slope.T @ (activations[depth - 1].out if depth else inputs)
        if norm:
            norm.weight.grad, norm.bias.grad = torch.from_numpy(of_gain), torch.from_numpy(of_shift)
        if depth:
            slope = slope @ linear.weight
