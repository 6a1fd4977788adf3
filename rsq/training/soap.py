"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of each weight matrix's gradients.

A layer's inputs rise and fall together. Adam scales each weight alone, so its steps pile up along a few directions, and
that noise drowns the small differences between actions that an actor has to follow.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

LONGEST_SIDE = 512  # of a matrix. A longer one is not turned, since the work grows with its cube
LOOK_EVERY, TURN_EVERY, FIRST_TURNS = 8, 200, (16, 48, 104)  # steps
FADING = 0.5  # the weight that the gradients before a turn keep
SIDES = ("rows", "columns")


class Soap(torch.optim.Optimizer):
    """For each side of a matrix, the state has the `spread` of its gradients, and their `basis` at the last turn."""

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.99), "eps": 1e-8})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure and torch.enable_grad()(closure)()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._step(parameter, group)
        return loss

    def _step(self, parameter: Any, group: dict[str, Any]) -> None:
        gradient = parameter.grad.reshape(len(parameter) if parameter.ndim > 1 else 1, -1)
        state = self.state[parameter] = self.state[parameter] or _first_state(gradient)
        steps = state["step"] = state["step"] + 1
        if steps % LOOK_EVERY == 0:
            _look(state, gradient, turns=steps % TURN_EVERY == 0 or steps in FIRST_TURNS)

        # Adam's step, in the bases of the rows and of the columns. An empty basis leaves its side as it is.
        rows, columns = state["rows_basis"], state["columns_basis"]
        first, second = group["betas"]
        gradient = rows.T @ gradient if len(rows) else gradient
        gradient = gradient @ columns if len(columns) else gradient
        mean = state["exp_avg"].lerp_(gradient, 1 - first)
        square = state["exp_avg_sq"].lerp_(gradient * gradient, 1 - second)
        change = mean / square.div(1 - second**steps).sqrt_().add_(group["eps"])
        change = rows @ change if len(rows) else change
        change = change @ columns.T if len(columns) else change
        parameter.detach().sub_(change.reshape(parameter.shape), alpha=group["lr"] / (1 - first**steps))


def _first_state(matrix: Tensor) -> dict[str, Any]:
    state = {"step": 0, "exp_avg": torch.zeros_like(matrix), "exp_avg_sq": torch.zeros_like(matrix)}
    for side, size in zip(SIDES, matrix.shape, strict=True):
        size *= size <= LONGEST_SIDE and min(matrix.shape) > 1
        state |= {f"{side}_spread": matrix.new_zeros(size, size), f"{side}_basis": torch.eye(size).to(matrix)}
    return state


def _look(state: dict[str, Any], gradient: Tensor, turns: bool) -> None:
    """Add `gradient` to the spreads. If it `turns`, take their eigenvectors, and carry Adam's averages over."""
    for side, facing in zip(SIDES, (Tensor.detach, Tensor.t), strict=True):
        spread, basis = state[f"{side}_spread"], state[f"{side}_basis"]
        if not len(spread):
            continue
        spread.addmm_(facing(gradient), facing(gradient).T)
        if turns and 0 < (size := float(spread.trace())) < torch.inf:
            vectors = torch.linalg.eigh(spread.cpu().double() / size).eigenvectors.to(basis)
            change = vectors.T @ basis
            for average, by in ((state["exp_avg"], change), (state["exp_avg_sq"], change.square())):
                facing(average).copy_(by @ facing(average))
            basis.copy_(vectors)
            spread.mul_(FADING)
