"""Gradient steps without autograd, for the bundled torso and losses on a CPU. They take half the time, and no GIL."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rsq.losses import Loss, Penalised, Quantile
from rsq.networks import Network
from rsq.networks.mlp import Mlp
from rsq.policy.network import QuantileNetwork
from rsq.training.backprop import Flat, Layout, descend
from rsq.training.soap import Soap
from rsq.training.torso import is_normed


def is_compiled(network: Network, loss: Loss, device: torch.device) -> bool:
    return type(network).build is Mlp.build and only_regresses(loss) and device.type == "cpu"


def only_regresses(loss: Loss) -> bool:
    """Whether the quantile regression is all of `loss` that has a gradient."""
    if type(loss).needed_terms not in (Loss.needed_terms, Penalised.needed_terms):
        return False
    if isinstance(loss, Penalised) and type(loss).terms is Penalised.terms:
        return loss.form == "batch" or not loss.penalty
    return type(loss).terms is Quantile.terms


def regression_share(loss: Loss, weight: float) -> float:
    """Of the total of such a loss, at that `weight` of risk."""
    return 1 - weight if isinstance(loss, Penalised) and loss.form == "batch" else 1.0


class Compiled:
    """Trains `critic` by `loss`. The parameters become views of a flat array, and so does Adam's state.

    Adam's steps are compiled with the gradient. Those of `Soap` follow it.
    """

    def __init__(self, critic: QuantileNetwork, loss: Any, optimiser: torch.optim.Optimizer) -> None:
        self.parameters = [*critic.body.parameters(), *critic.parameters(recurse=False)]
        self.loss, self.optimiser, self.soap = loss, optimiser, optimiser if isinstance(optimiser, Soap) else None
        matrices = [each.shape for each in critic.body.parameters() if each.ndim == 2]
        widths = np.array([matrices[0][1], *(rows for rows, _ in matrices)])
        edges = np.cumsum([0, *(each.numel() for each in self.parameters)])
        self.layout = Layout(edges, widths, critic.shape, is_normed(critic.body))
        values, slopes = torch.cat([each.detach().flatten() for each in self.parameters]), torch.zeros(edges[-1])
        for parameter, view in zip(self.parameters, self._views(values), strict=True):
            parameter.data = view
        self.slopes = list(zip(self.parameters, self._views(slopes), strict=True))
        adams = (torch.zeros(0) if self.soap else self._state(name) for name in Flat._fields[2:])
        self.flat = Flat(*(each.numpy() for each in (values, slopes, *adams)))

    def learn(self, batches: Sequence[Tensor], weight: float) -> list[float]:
        """A step for each of `batches`: inputs, actions and targets [batches, rows, ...]. Gives each one's loss."""
        if not self.soap:
            return self._descend(batches, weight, steps=True)
        losses = []
        for batch in zip(*(each.split(1) for each in batches), strict=True):
            losses += self._descend(batch, weight, steps=False)
            self.soap.follow(self.slopes)
        return losses

    def backward(self, batch: Sequence[Tensor], weight: float) -> float:
        """The first half of a step, which leaves the gradient where callbacks and the optimiser look for it."""
        (loss,) = self._descend([each[None] for each in batch], weight, steps=False)
        for parameter, slope in self.slopes:
            parameter.grad = slope
        return loss

    def step(self) -> None:
        """The second half, for Adam. It takes the gradient away, so that the optimiser passes over these parameters."""
        if self.soap:
            return
        for parameter, slope in self.slopes:
            slope.zero_() if parameter.grad is None else slope.copy_(parameter.grad)
            parameter.grad = None
        self._descend([torch.zeros(0, 0, 0), torch.zeros(0, 0).long(), torch.zeros(0, 0, 0, 0)], 0, steps=True)

    def _descend(self, batches: Sequence[Tensor], weight: float, steps: bool) -> list[float]:
        group, share = self.optimiser.param_groups[0], regression_share(self.loss, weight)
        loss, adam = (self.loss.kappa, self.loss.anchor, share), (group["lr"], *group["betas"], group["eps"])
        arrays = tuple(each.contiguous().numpy() for each in batches)
        return descend(self.layout, self.flat, tuple(map(float, loss)), tuple(map(float, adam)), arrays, steps).tolist()

    def _views(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([each.numel() for each in self.parameters])
        return [part.view_as(each) for part, each in zip(parts, self.parameters, strict=True)]

    def _state(self, name: str) -> Tensor:
        flat = torch.zeros(len(self.parameters) if name == "step" else self.layout.edges[-1])
        for parameter, view in zip(self.parameters, flat if name == "step" else self._views(flat), strict=True):
            state = self.optimiser.state[parameter]
            state[name] = view.copy_(state.get(name, view))
        return flat
