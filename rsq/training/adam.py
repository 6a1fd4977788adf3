"""Adam with a compiled step. On a network this small, torch spends longer preparing a step than taking it."""

import functools
from typing import Any

import numpy as np
import torch
from numpy import float32
from numpy.typing import NDArray

from rsq.jit import kernel


class Adam(torch.optim.Adam):
    """`descend` is a faster `step`. They share torch's state, so a checkpoint moves between devices."""

    def descend(self) -> None:
        """Call it with gradients disabled."""
        (group,) = self.param_groups
        if not (self.state and group["params"][0].is_cpu):  # torch's first step makes the state
            self.step()
            return
        for parameter, arrays in self._arrays:
            if parameter.grad is not None:
                _descend(parameter.grad.numpy().ravel(), *arrays, group["lr"], *group["betas"], group["eps"])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        vars(self).pop("_arrays", None)

    @functools.cached_property
    def _arrays(self) -> list[tuple[torch.Tensor, list[NDArray[float32]]]]:
        return [
            (parameter, [each.view(-1).numpy() for each in (parameter, own["exp_avg"], own["exp_avg_sq"], own["step"])])
            for parameter, own in self.state.items()
        ]


@kernel
def _descend(
    gradient: NDArray[float32],
    values: NDArray[float32],
    mean: NDArray[float32],
    square: NDArray[float32],
    steps: NDArray[float32],
    rate: float,
    beta1: float,
    beta2: float,
    epsilon: float,
) -> None:
    steps[0] += 1
    stride, unbias = float32(rate / (1 - beta1 ** steps[0])), float32(1 / np.sqrt(1 - beta2 ** steps[0]))
    for i in range(len(values)):
        mean[i] += float32(1 - beta1) * (gradient[i] - mean[i])
        square[i] += float32(1 - beta2) * (gradient[i] * gradient[i] - square[i])
        values[i] -= stride * mean[i] / (np.sqrt(square[i]) * unbias + float32(epsilon))
