"""Compiled CVaR of float32 `atoms` [rows, n], giving [rows].

Rows are transposed a block at a time, so that every inner loop runs across rows and becomes vector instructions.
"""

import numpy as np
from numpy import float32

from rsq.system.jit import kernel

LANES = 64  # rows in a block
ZERO, HALF, ONE, TWO = map(float32, (0, 0.5, 1, 2))
TINY = float32(1e-36)  # a divisor whose reciprocal is still finite
FAR = float32(6)  # deviations; the tail beyond is 1e-9
# For a standard normal Z and 0 <= z <= FAR, E[(Z − z)₊] = (P0 + P1·z + ... + P5·z⁵)¹⁶ to within 2e-5.
# P0 and P1 give the exact value and slope at 0; the rest are a least-squares fit, weighted towards the tail.
P0, P1, P2, P3, P4, P5 = map(
    float32, (0.94418453, -0.073959989, -0.013867467, -6.8341359e-4, 4.997527e-4, -3.3047061e-5)
)
D0, D1, D2, D3, D4 = (-16 * power * each for power, each in enumerate((P1, P2, P3, P4, P5), 1))
ROUGH_SLOPE = float32(1 / 3.85)  # P(Z > z) is within 0.02 of ½ (1 − z / 3.85)⁴
ROUGH_FAR = float32(3.8)


@kernel
def rough_tail(z: float32) -> tuple[float32, float32]:
    """P(Z > z) and the density, for 0 <= z <= ROUGH_FAR: a third of the work, and enough to search with."""
    base = ONE - z * ROUGH_SLOPE
    cube = base * base * base
    return cube * base * HALF, cube * (TWO * ROUGH_SLOPE)


@kernel
def normal_tail(z: float32) -> tuple[float32, float32]:
    """E[(Z − z)₊] and minus its slope, P(Z > z). Arithmetic only: it vectorises, and its Python form takes tensors."""
    base = ((((z * P5 + P4) * z + P3) * z + P2) * z + P1) * z + P0
    excess = base * base
    excess = excess * excess
    excess = excess * excess
    excess = excess * excess
    return excess, excess * (((((z * D4 + D3) * z + D2) * z + D1) * z + D0) / base)


@kernel
def newton_step(mass: float32, density: float32, wanted: float32) -> float32:
    """Newton's step on log(mass / wanted), which is near linear in a tail; 2(a − b)/(a + b) stands in for the log."""
    return mass * (mass - wanted) * TWO / ((mass + wanted) * density)


@kernel
def kde(
    atoms: np.ndarray, top: int, limits: np.ndarray, wanted: float32, start: float32, factor: float32, fixed: float32
) -> np.ndarray:
    """With a bandwidth of factor·σ + fixed.

    The search for the VaR begins at `start` and takes one step for each of `limits`, all in bandwidths from the
    empirical VaR.
    """
    (rows, count), lanes = atoms.shape, max(1, min(len(atoms), LANES))
    block, out = np.empty((count, lanes), float32), np.empty(rows + lanes, float32)
    origin, width, root = np.empty(lanes, float32), np.empty(lanes, float32), np.empty(lanes, float32)
    mass, density, excess = np.empty(lanes, float32), np.empty(lanes, float32), np.empty(lanes, float32)
    for first in range(0, rows, lanes):
        _load(atoms, first, block)
        _centre_on_largest(block, top, origin)
        _moments(block, mass, width)
        for lane in range(block.shape[1]):
            width[lane] = ZERO if width[lane] == ZERO else factor * width[lane] + fixed
        for i in range(count):
            for lane in range(lanes):
                block[i, lane] /= width[lane] + TINY
        root.fill(start)
        for limit in limits:
            _rough_tails(block, root, mass, density)
            for lane in range(block.shape[1]):
                root[lane] += min(max(newton_step(mass[lane], density[lane], wanted), -limit), limit)
        _tails(block, root, mass, density, excess)
        for lane in range(block.shape[1]):
            # The CVaR at this threshold, less the drop that one more step would bring.
            step = min(max(newton_step(mass[lane], density[lane], wanted), -ONE), ONE)
            cvar = root[lane] + (excess[lane] - HALF * step * (mass[lane] - wanted)) / wanted
            out[first + lane] = origin[lane] + width[lane] * cvar
    return out[:rows]


@kernel
def _load(atoms: np.ndarray, first: int, block: np.ndarray) -> None:
    """Fill `block` [n, lanes] from row `first` on, repeating the last row if they run out."""
    for lane in range(block.shape[1]):
        row = atoms[min(first + lane, len(atoms) - 1)]
        for i in range(len(row)):
            block[i, lane] = row[i]


@kernel
def _centre_on_largest(block: np.ndarray, top: int, origin: np.ndarray) -> None:
    """Subtract each lane's `top`-th largest atom, and leave it in `origin`. The atoms change order."""
    for end in range(len(block), len(block) - top, -1):  # the first passes of a bubble sort
        for lane in range(block.shape[1]):
            origin[lane] = block[0, lane]
        for i in range(1, end):
            for lane in range(block.shape[1]):
                a, b = origin[lane], block[i, lane]
                block[i - 1, lane] = b if b < a else a  # in this order, a NaN is never lost
                origin[lane] = a if a > b else b
        for lane in range(block.shape[1]):
            block[end - 1, lane] = origin[lane]
    for i in range(len(block)):
        for lane in range(block.shape[1]):
            block[i, lane] -= origin[lane]


@kernel
def _moments(block: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
    """Each lane's mean and sample standard deviation, scaled so that float32 can hold the squares."""
    count, scale = len(block), np.full(len(mean), TINY)
    mean.fill(ZERO)
    deviation.fill(ZERO)
    for i in range(count):
        for lane in range(block.shape[1]):
            mean[lane] += block[i, lane]
            scale[lane] += abs(block[i, lane])
    for lane in range(block.shape[1]):
        mean[lane] /= float32(count)
        scale[lane] = ONE / scale[lane]
    for i in range(count):
        for lane in range(block.shape[1]):
            deviation[lane] += ((block[i, lane] - mean[lane]) * scale[lane]) ** 2
    for lane in range(block.shape[1]):
        deviation[lane] = np.sqrt(deviation[lane] / float32(max(count - 1, 1))) / scale[lane]


@kernel
def _rough_tails(block: np.ndarray, root: np.ndarray, mass: np.ndarray, density: np.ndarray) -> None:
    """The first two sums of `_tails`, roughly."""
    mass.fill(ZERO)
    density.fill(ZERO)
    for i in range(len(block)):
        for lane in range(block.shape[1]):
            gap = block[i, lane] - root[lane]
            tail, height = rough_tail(abs(gap) if abs(gap) < ROUGH_FAR else ROUGH_FAR)
            mass[lane] += ONE - tail if gap > ZERO else tail
            density[lane] += height


@kernel
def _tails(block: np.ndarray, root: np.ndarray, mass: np.ndarray, density: np.ndarray, excess: np.ndarray) -> None:
    """Sums over unit kernels at `block`: their mass above `root`, density at it, and mean excess over it."""
    mass.fill(ZERO)
    density.fill(ZERO)
    excess.fill(ZERO)
    for i in range(len(block)):
        for lane in range(block.shape[1]):
            gap = block[i, lane] - root[lane]
            distance = abs(gap) if abs(gap) < FAR else FAR
            beyond, tail = normal_tail(distance)
            mass[lane] += ONE - tail if gap > ZERO else tail
            density[lane] += beyond + distance * tail
            excess[lane] += beyond + (ZERO if gap < ZERO else gap)
