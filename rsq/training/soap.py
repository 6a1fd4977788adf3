"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of each weight matrix's gradients.

A layer's inputs rise and fall together. Adam scales each weight alone, so its steps pile up along a few directions, and
that noise drowns the small differences between actions that an actor has to follow.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rsq.jit import kernel

LONGEST_SIDE = 512  # of a matrix. A longer one is not turned, since the work grows with its cube
LOOK_EVERY, TURN_EVERY, FIRST_TURNS = 8, 200, (16, 48, 104)  # steps
FADING = 0.5  # the weight that the gradients before a turn keep
SIDES = ("rows", "columns")


class Soap(torch.optim.Optimizer):
    """For each side of a matrix, the state has the `spread` of its gradients, and their `basis` at the last turn.

    The libraries' versions multiply with torch, which on an AMD processor takes twice as long as the BLAS here.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.99), "eps": 1e-8})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss, (group,) = closure and torch.enable_grad()(closure)(), self.param_groups
        self.follow((each, each.grad) for each in group["params"] if each.grad is not None)
        return loss

    def follow(self, slopes: Iterable[tuple[Tensor, Tensor]]) -> None:
        """A step of these parameters along their gradients. Another thread may step others meanwhile."""
        (group,) = self.param_groups
        first, second = group["betas"]
        for parameter, gradient in slopes:
            slope = gradient.reshape(len(gradient) if gradient.ndim > 1 else 1, -1).contiguous()
            state = self.state[parameter] = self.state[parameter] or _first_state(slope)
            steps = state["step"] = state["step"] + 1
            if steps % LOOK_EVERY == 0:
                _look(state, slope, turns=steps % TURN_EVERY == 0 or steps in FIRST_TURNS)
            arrays = slope, state["exp_avg"], state["exp_avg_sq"], state["rows_basis"], state["columns_basis"]
            rates = group["lr"] / (1 - first**steps), 1 - first, 1 - second, 1 / (1 - second**steps), group["eps"]
            if slope.is_cpu and slope.dtype == torch.float32:
                change = torch.from_numpy(change_of(*(each.numpy() for each in arrays), rates))
            else:
                change = plain_change_of(*arrays, rates)
            parameter.detach().sub_(change.view(parameter.shape))


def _first_state(matrix: Tensor) -> dict[str, Any]:
    state = {"step": 0, "exp_avg": torch.zeros_like(matrix), "exp_avg_sq": torch.zeros_like(matrix)}
    for side, size in zip(SIDES, matrix.shape, strict=True):
        size *= size <= LONGEST_SIDE and min(matrix.shape) > 1
        state |= {f"{side}_spread": matrix.new_zeros(size, size), f"{side}_basis": torch.eye(size).to(matrix)}
    return state


def _look(state: dict[str, Any], slope: Tensor, turns: bool) -> None:
    """Add `slope` to the spreads. If it `turns`, take their eigenvectors, and carry Adam's averages over to those."""
    for side, facing in zip(SIDES, (Tensor.detach, Tensor.t), strict=True):
        spread, basis = state[f"{side}_spread"], state[f"{side}_basis"]
        if not len(spread):
            continue
        spread.addmm_(facing(slope), facing(slope).T)
        if turns and 0 < (size := float(spread.trace())) < np.inf:
            vectors = torch.linalg.eigh(spread.cpu().double() / size).eigenvectors.to(basis)
            change = vectors.T @ basis
            for average, by in ((state["exp_avg"], change), (state["exp_avg_sq"], change.square())):
                facing(average).copy_(by @ facing(average))
            basis.copy_(vectors)
            spread.mul_(FADING)


def plain_change_of(slope: Any, mean: Any, square: Any, rows: Any, columns: Any, rates: Any) -> Tensor:
    """`change_of` on any device."""
    size, quick, slow, unbiased, floor = rates
    slope = rows.T @ slope if len(rows) else slope
    slope = slope @ columns if len(columns) else slope
    change = size * mean.lerp_(slope, quick) / ((square.lerp_(slope.square(), slow) * unbiased).sqrt() + floor)
    change = rows @ change if len(rows) else change
    return change @ columns.T if len(columns) else change


@kernel
def change_of(slope: Any, mean: Any, square: Any, rows: Any, columns: Any, rates: Any) -> Any:
    """Adam's step, in the bases of `rows` and `columns`. An empty basis leaves its side as it is."""
    size, quick, slow, unbiased, floor = np.array(rates, np.float32)
    change = np.dot(rows.T, slope) if len(rows) else slope.copy()
    change = np.dot(change, columns) if len(columns) else change
    changes, means, squares = change.ravel(), mean.ravel(), square.ravel()
    for i in range(len(changes)):
        means[i] += quick * (changes[i] - means[i])
        squares[i] += slow * (changes[i] * changes[i] - squares[i])
        changes[i] = size * means[i] / (np.sqrt(squares[i] * unbiased) + floor)
    change = np.dot(rows, change) if len(rows) else change
    return np.dot(change, columns.T) if len(columns) else change
