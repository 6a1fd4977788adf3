"""The KDE's CVaR of a few float32 atoms [..., n], by a compiled kernel.

The same steps in torch serve other devices, and ONNX, whose model must choose the actions that were checked.
"""

import functools
import inspect
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rsq.risk import kernels, normal
from rsq.risk.base import var_rank
from rsq.system.exporting import EXPORTING

MOST_ATOMS = 1024  # the kernels' partial sort is quadratic
_rough_tail, _normal_tail, _newton_step = map(
    inspect.unwrap, (kernels.rough_tail, kernels.normal_tail, kernels.newton_step)
)


def serves(atoms: Tensor) -> bool:
    """Whether the functions here take these atoms."""
    return atoms.dtype == torch.float32 and 0 < int(atoms.shape[-1]) <= MOST_ATOMS


def is_compiled(atoms: Tensor) -> bool:
    return serves(atoms) and atoms.is_cpu and not EXPORTING.get()


def kde(atoms: Tensor, beta: float, factor: float, fixed: float) -> Tensor:
    """With a bandwidth of factor·σ + fixed. On any device it takes a few of Newton's steps, and no bisection."""
    count = int(atoms.shape[-1])
    top, wanted = _tail(count, beta)
    start, limits = _search(count, beta)
    if is_compiled(atoms):
        return _run(kernels.kde, atoms, top, limits, *map(np.float32, (wanted, start, factor, fixed)))
    origin = atoms.detach().topk(top).values[..., -1:]
    offsets = atoms.detach() - origin
    scale = offsets.abs().amax(-1, keepdim=True).clamp(min=float(kernels.TINY))  # so that float32 can hold the squares
    squares = ((offsets - offsets.mean(-1, keepdim=True)) / scale).square().sum(-1, keepdim=True)
    deviation = scale * (squares / max(count - 1, 1)).sqrt()
    width = torch.where(deviation == 0, 0.0, factor * deviation + fixed)
    centres = offsets / width.clamp(min=float(kernels.TINY))
    root = torch.full_like(width, start)
    for limit in limits.tolist():
        gap = centres - root
        tail, height = _rough_tail(gap.abs().clamp(max=float(kernels.ROUGH_FAR)))
        root = root + _newton_step(_mass(gap, tail), height.sum(-1, keepdim=True), wanted).clamp(-limit, limit)
    gap = centres - root
    distance = gap.abs().clamp(max=float(kernels.FAR))
    beyond, tail = _normal_tail(distance)
    mass = _mass(gap, tail)
    excess = (beyond + gap.relu()).sum(-1, keepdim=True)
    step = _newton_step(mass, (beyond + distance * tail).sum(-1, keepdim=True), wanted).clamp(-1, 1)
    return (origin + width * (root + (excess - 0.5 * step * (mass - wanted)) / wanted))[..., 0]


def _tail(count: int, beta: float) -> tuple[int, float]:
    """The VaR's place counted from the largest atom, and the tail's mass in atoms."""
    return count - var_rank(count, beta) + 1, count * (1 - beta)


@functools.lru_cache
def _search(count: int, beta: float) -> tuple[float, np.ndarray]:
    """Where Newton's method starts, and a limit for each step, in bandwidths. The limits shrink, so it cannot cycle."""
    top, wanted = _tail(count, beta)
    # The VaR if the top atoms and their next neighbour coincided, and the rest were far below.
    start = -normal.quantile(min(wanted / min(top + 1, count), 0.999))
    # The more atoms, the narrower the kernels, and the wider the gaps to cross.
    steps = 2 if count <= 16 else 3 if count <= 32 else 7
    return start, 1.5 * 0.75 ** np.arange(steps, dtype=np.float32)


def _run(kernel: Callable[..., np.ndarray], atoms: Tensor, *settings: object) -> Tensor:
    rows = atoms.detach().contiguous().numpy().reshape(-1, atoms.shape[-1])
    return torch.from_numpy(kernel(rows, *settings).reshape(atoms.shape[:-1]))


def _mass(gap: Tensor, tail: Tensor) -> Tensor:
    """The mass [..., 1] above a threshold, of kernels that are `gap` above it and have `tail` on its other side."""
    return torch.where(gap > 0, 1 - tail, tail).sum(-1, keepdim=True)
