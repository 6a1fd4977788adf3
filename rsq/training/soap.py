"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of each weight matrix's gradients.

A layer's inputs rise and fall together. Adam scales each weight alone, so its steps pile up along a few directions, and
that noise drowns the small differences between actions that an actor has to follow.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

LONGEST_SIDE = 512  # of a matrix. A longer one gets no basis, since the work grows with its cube
COVARIANCE_EVERY, BASIS_EVERY, FIRST_BASES = 8, 200, (16, 48, 104)  # steps
FADING = 0.5  # the weight that the gradients before a new basis keep
SIDES = ("rows", "columns")


class Soap(torch.optim.Optimizer):
    """For each side, the state has the `spread` (covariance) of its gradients, and its eigenvector `basis`.

    If it is `lean`, a matrix with more rows than columns gets no basis for its rows, which would take most of the time.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float = 1e-3, lean: bool = False) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.99), "eps": 1e-8})
        self.lean = lean

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure and torch.enable_grad()(closure)()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._step(parameter, group)
        return loss

    def _step(self, parameter: Any, group: dict[str, Any]) -> None:
        gradient = parameter.grad.reshape(len(parameter) if parameter.ndim > 1 else 1, -1)
        state = self.state[parameter] = self.state[parameter] or _first_state(gradient, self.lean)
        steps = state["step"] = state["step"] + 1
        if steps % COVARIANCE_EVERY == 0:
            _update_bases(state, gradient, renews=steps % BASIS_EVERY == 0 or steps in FIRST_BASES)

        # Adam's step, in the bases of the rows and of the columns. An empty basis leaves its side as it is.
        rows = state["rows_basis"]
        columns = state["columns_basis"]
        first, second = group["betas"]
        gradient = rows.T @ gradient if len(rows) else gradient
        gradient = gradient @ columns if len(columns) else gradient
        mean = state["exp_avg"].lerp_(gradient, 1 - first)
        square = state["exp_avg_sq"].lerp_(gradient * gradient, 1 - second)
        change = mean / square.div(1 - second**steps).sqrt_().add_(group["eps"])
        change = rows @ change if len(rows) else change
        change = change @ columns.T if len(columns) else change
        parameter.detach().sub_(change.reshape(parameter.shape), alpha=group["lr"] / (1 - first**steps))


def _first_state(matrix: Tensor, lean: bool) -> dict[str, Any]:
    state = {"step": 0, "exp_avg": torch.zeros_like(matrix), "exp_avg_sq": torch.zeros_like(matrix)}
    for side, size in zip(SIDES, matrix.shape, strict=True):
        is_tall = side == "rows" and size > matrix.shape[1]
        if size > LONGEST_SIDE or min(matrix.shape) == 1 or (lean and is_tall):
            size = 0
        state |= {f"{side}_spread": matrix.new_zeros(size, size), f"{side}_basis": torch.eye(size).to(matrix)}
    return state


def _update_bases(state: dict[str, Any], gradient: Tensor, renews: bool) -> None:
    """Add `gradient` to the covariances. If it `renews`, take their eigenvectors, and carry Adam's averages over."""
    for side, facing in zip(SIDES, (Tensor.detach, Tensor.t), strict=True):
        covariance = state[f"{side}_spread"]
        basis = state[f"{side}_basis"]
        if not len(covariance):
            continue
        covariance.addmm_(facing(gradient), facing(gradient).T)
        if renews and 0 < (size := float(covariance.trace())) < torch.inf:
            vectors = torch.linalg.eigh(covariance.cpu().double() / size).eigenvectors.to(basis)
            change = vectors.T @ basis
            for average, by in ((state["exp_avg"], change), (state["exp_avg_sq"], change.square())):
                facing(average).copy_(by @ facing(average))
            basis.copy_(vectors)
            covariance.mul_(FADING)
