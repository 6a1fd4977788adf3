"""Quantile regression of a plain network, with Adam: many gradient steps in one compiled call that frees the GIL.

Each array of parameters is a slice of a flat one, from `edges[i]` to `edges[i + 1]`. A hidden layer has a weight, a
bias, and, if it is `normed`, a gain and a shift. The last layer's weight and bias follow, and any of dueling.
"""

from typing import Any, NamedTuple

import numpy as np

from rsq.jit import kernel
from rsq.losses.pinball import loss_and_gradient
from rsq.policy.network import ADVANTAGE, by_action, gather

VARIANCE_FLOOR = 1e-5  # nn.LayerNorm's
ZERO, ONE = np.float32(0), np.float32(1)


class Layout(NamedTuple):
    """`widths` are those of the inputs and of each hidden layer. `shape` is (heads, actions, quantiles)."""

    edges: Any
    widths: Any
    shape: tuple[int, int, int]
    normed: bool


class Flat(NamedTuple):
    """The parameters, their gradient, and Adam's state."""

    values: Any
    slopes: Any
    exp_avg: Any
    exp_avg_sq: Any
    step: Any


@kernel
def descend(layout: Layout, flat: Flat, loss: Any, adam: Any, batches: Any, steps: bool) -> Any:
    """The loss of each of `batches`, which are (inputs, actions, targets). If it `steps`, it follows each gradient.

    `loss` is (κ, anchor, share of the total), and `adam` (step size, β₁, β₂, ε). With no batches it just steps.
    """
    (inputs, actions, targets), edges, layers = batches, layout.edges, len(layout.widths) - 1
    values = [flat.values[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]
    slopes = [flat.slopes[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]
    room = [np.empty((3, inputs.shape[1], width), np.float32) for width in layout.widths]
    scales, losses = np.empty((layers, inputs.shape[1]), np.float32), np.zeros(len(inputs))
    each = 4 if layout.normed else 2
    for batch in range(max(1, len(inputs))):
        if len(inputs):
            order, starts = by_action(actions[batch], layout.shape[1])
            gather(inputs[batch], order, room[0][1])
            for i in range(layers):
                sums, out = room[i + 1][0], room[i + 1][1]
                np.dot(room[i][1], values[each * i].reshape(out.shape[1], -1).T, sums)
                rectify(sums, values[each * i + 1 : each * (i + 1)], scales[i], out)
            last = values[each * layers :], slopes[each * layers :], room[-1][1], room[-1][2]
            losses[batch] = _regress(layout.shape, last, order, starts, targets[batch], loss)
            for i in range(layers - 1, -1, -1):
                sums, out, pulls, first = room[i + 1][0], room[i + 1][1], room[i + 1][2], each * i
                own, own_slopes = values[first + 1 : first + each], slopes[first + 1 : first + each]
                unrectify(sums, own, own_slopes, scales[i], out, pulls)
                np.dot(pulls.T, room[i][1], slopes[first].reshape(out.shape[1], -1))
                if i:
                    np.dot(pulls, values[first].reshape(out.shape[1], -1), room[i][2])
        if steps:
            _adam(flat, adam)
    return losses


@kernel
def rectify(sums: Any, parameters: Any, scales: Any, out: Any) -> None:
    """With a gain and a shift after the bias, it leaves `sums` standardised, by the `scales` of their rows."""
    bias, gain, shift = parameters[0], parameters[len(parameters) // 2], parameters[-1]
    width = np.float32(sums.shape[1])
    for row in range(len(sums)):
        z, y, mean, variance = sums[row], out[row], ZERO, ZERO
        if len(parameters) == 1:
            for i in range(len(z)):
                y[i] = ZERO if z[i] + bias[i] < 0 else z[i] + bias[i]
            continue
        for i in range(len(z)):
            z[i] += bias[i]
            mean += z[i]
        mean /= width
        for i in range(len(z)):
            variance += (z[i] - mean) * (z[i] - mean)
        scales[row] = scale = ONE / np.sqrt(variance / width + np.float32(VARIANCE_FLOOR))
        for i in range(len(z)):
            z[i] = (z[i] - mean) * scale
            value = z[i] * gain[i] + shift[i]
            y[i] = ZERO if value < 0 else value


@kernel
def unrectify(standard: Any, parameters: Any, slopes: Any, scales: Any, out: Any, pulls: Any) -> None:
    """Turns `pulls` on what `rectify` gave into those on what it was given."""
    gain, width = parameters[len(slopes) // 2], np.float32(out.shape[1])
    of_bias, of_gain, of_shift = slopes[0], slopes[len(slopes) // 2], slopes[-1]
    for each in slopes:
        each.fill(0)
    for row in range(len(out)):
        z, y, pull, scale, mean, tilt = standard[row], out[row], pulls[row], scales[row], ZERO, ZERO
        for i in range(len(y)):
            pull[i] *= np.float32(y[i] > 0)
        if len(slopes) > 1:
            for i in range(len(y)):
                of_gain[i] += pull[i] * z[i]
                of_shift[i] += pull[i]
                mean += pull[i] * gain[i]
                tilt += pull[i] * gain[i] * z[i]
            mean, tilt = mean / width, tilt / width
            for i in range(len(y)):
                pull[i] = (pull[i] * gain[i] - mean - z[i] * tilt) * scale
        for i in range(len(y)):
            of_bias[i] += pull[i]


@kernel
def _regress(shape: Any, last: Any, order: Any, starts: Any, targets: Any, loss: Any) -> float:
    """The loss of the `last` layer. It writes that layer's slopes, and the pulls on its inputs."""
    (heads, actions, count), (values, slopes, hidden, pulls), (kappa, anchor, share) = shape, last, loss
    rows, width = hidden.shape
    weights = np.empty((actions + 1, heads * count, width), np.float32)  # of each action, and room for a gradient
    predicted, wanted = np.empty((rows, heads * count), np.float32), np.empty((rows, heads * count), np.float32)
    gather(targets.reshape(rows, -1), order, wanted)
    for action in range(actions):
        begin, end = starts[action], starts[action + 1]
        if begin < end:
            _weights_of(action, shape, values, weights[action])
            np.dot(hidden[begin:end], weights[action].T, predicted[begin:end])
            for row, head in np.ndindex((end - begin, heads)):
                own, bias = predicted[begin + row, head * count :], values[1][(head * actions + action) * count :]
                for n in range(count):
                    own[n] += bias[n]
    total, errors = loss_and_gradient(
        predicted.reshape(rows, heads, count), wanted.reshape(rows, heads, count), kappa, anchor, share
    )
    errors = errors.reshape(rows, -1)
    for each in slopes:
        each.fill(0)
    for action in range(actions):
        begin, end = starts[action], starts[action + 1]
        if begin < end:
            np.dot(errors[begin:end], weights[action], pulls[begin:end])
            np.dot(errors[begin:end].T, hidden[begin:end], weights[-1])
            _share_out(action, shape, weights[-1], slopes)
            for row, head in np.ndindex((end - begin, heads)):
                own, bias = errors[begin + row, head * count :], slopes[1][(head * actions + action) * count :]
                for n in range(count):
                    bias[n] += own[n]
    return total


@kernel
def _weights_of(action: int, shape: Any, values: Any, out: Any) -> None:
    (heads, actions, count), width = shape, out.shape[1]
    for head, n in np.ndindex(heads, count):
        row, own = out[head * count + n], values[0][((head * actions + action) * count + n) * width :]
        for i in range(width):
            row[i] = own[i]
        if len(values) > 2:
            value, advantage = values[2][(head * count + n) * width :], values[3][(head * actions + action) * width :]
            for i in range(width):
                row[i] = value[i] + np.float32(ADVANTAGE) * (row[i] + advantage[i])


@kernel
def _share_out(action: int, shape: Any, gradient: Any, slopes: Any) -> None:
    """Add the `gradient` of what `_weights_of` gave to the `slopes` of what it read."""
    (heads, actions, count), width, share = shape, gradient.shape[1], np.float32(ADVANTAGE if len(slopes) > 2 else 1)
    for head, n in np.ndindex(heads, count):
        row, own = gradient[head * count + n], slopes[0][((head * actions + action) * count + n) * width :]
        for i in range(width):
            own[i] = share * row[i]
        if len(slopes) > 2:
            value, advantage = slopes[2][(head * count + n) * width :], slopes[3][(head * actions + action) * width :]
            for i in range(width):
                value[i] += row[i]
                advantage[i] += own[i]


@kernel
def _adam(flat: Flat, adam: Any) -> None:
    (values, slopes, means, squares, steps), (rate, first, second, epsilon) = flat, adam
    for i in range(len(steps)):
        steps[i] += 1
    size, unbiased = np.float32(rate / (1 - first ** steps[0])), np.float32(1 / (1 - second ** steps[0]))
    quick, slow, floor = np.float32(1 - first), np.float32(1 - second), np.float32(epsilon)
    for i in range(len(values)):
        means[i] += quick * (slopes[i] - means[i])
        squares[i] += slow * (slopes[i] * slopes[i] - squares[i])
        values[i] -= size * means[i] / (np.sqrt(squares[i] * unbiased) + floor)
