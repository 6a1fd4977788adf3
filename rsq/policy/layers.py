"""The network's layers on a CPU, forward and backward, each as one compiled pass over float32 rows.

`QuantileNetwork.forward` is their plain twin. A layer that is not normalised has an empty `gain` and `shift`.
"""

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from rsq.jit import kernel

Floats = NDArray[float32]

EPSILON = 1e-5  # added to the variance in layer normalisation
NONE = np.empty(0, float32)


@kernel
def activate(sums: Floats, bias: Floats, gain: Floats, shift: Floats, out: Floats) -> Floats:
    """Add `bias` to `sums` [rows, width], normalise, and leave the rectified result in `out`.

    `sums` becomes the normalised values. Returns the factor [rows] that they were scaled by.
    """
    rows, width = sums.shape
    factors = np.ones(rows, float32)
    for row in range(rows):
        own, result = sums[row], out[row]
        if not len(gain):
            for i in range(width):
                result[i] = _rectify(own[i] + bias[i])
            continue
        mean, variance = float32(0), float32(0)
        for i in range(width):
            own[i] += bias[i]
            mean += own[i]
        mean /= float32(width)
        for i in range(width):
            variance += (own[i] - mean) * (own[i] - mean)
        factor = factors[row] = float32(1) / np.sqrt(variance / float32(width) + float32(EPSILON))
        for i in range(width):
            own[i] = (own[i] - mean) * factor
            result[i] = _rectify(own[i] * gain[i] + shift[i])
    return factors


@kernel
def activate_backward(slope: Floats, out: Floats, normalised: Floats, factors: Floats, gain: Floats) -> Floats:
    """Turn `slope`, the gradient of `out`, into that of the sums. Returns those of bias, gain and shift [3, width]."""
    rows, width = slope.shape
    gradients = np.zeros((3, width), float32)
    of_bias, of_gain, of_shift = gradients[0], gradients[1], gradients[2]
    for row in range(rows):
        own, result, unit = slope[row], out[row], normalised[row]
        for i in range(width):
            own[i] *= float32(result[i] > 0)
        if len(gain):
            mean, along = float32(0), float32(0)
            for i in range(width):
                of_gain[i] += own[i] * unit[i]
                of_shift[i] += own[i]
            for i in range(width):
                mean += own[i] * gain[i]
                along += own[i] * gain[i] * unit[i]
            factor, mean, along = factors[row], mean / float32(width), along / float32(width)
            for i in range(width):
                own[i] = factor * (own[i] * gain[i] - mean - along * unit[i])
        for i in range(width):
            of_bias[i] += own[i]
    return gradients


@kernel
def select(hidden: Floats, weight: Floats, bias: Floats, action: NDArray[np.int64]) -> Floats:
    """The last layer, for one `action` in each row: [rows, heads, quantiles]. It skips the other actions' outputs."""
    heads, _, count, width = weight.shape
    out = np.empty((len(hidden), heads, count), float32)
    for row in range(len(hidden)):
        own, taken = hidden[row], action[row]
        for head in range(heads):
            for n in range(count):
                total = float32(0)
                for i in range(width):
                    total += own[i] * weight[head, taken, n, i]
                out[row, head, n] = total + bias[head, taken, n]
    return out


@kernel
def select_backward(
    slope: Floats, hidden: Floats, weight: Floats, action: NDArray[np.int64]
) -> tuple[Floats, Floats, Floats]:
    """From the gradient of what `select` gave, those of its hidden, weight and bias."""
    heads, actions, count, width = weight.shape
    of_hidden, of_weight = np.zeros(hidden.shape, float32), np.zeros(weight.shape, float32)
    of_bias = np.zeros((heads, actions, count), float32)
    for row in range(len(hidden)):
        taken = action[row]
        for head in range(heads):
            for n in range(count):
                pull = slope[row, head, n]
                of_bias[head, taken, n] += pull
                for i in range(width):
                    of_hidden[row, i] += pull * weight[head, taken, n, i]
                    of_weight[head, taken, n, i] += pull * hidden[row, i]
    return of_hidden, of_weight, of_bias


@kernel
def _rectify(value: float32) -> float32:
    return float32(0) if value < 0 else value  # in this order, a NaN is never lost
