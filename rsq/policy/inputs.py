"""From an environment's flat readings to the network's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features import Features

MAX_INPUTS = 100_000
CLIP = 10.0  # standard deviations


class Inputs(nn.Module):
    """Two steps: `perceive` gives the observation that replay stores, and `forward` gives the network's inputs.

    What is slow to compute belongs to the first step. What is bulky, or changes during training, to the second.
    """

    def __init__(self, spaces: Spaces, features: Features) -> None:
        super().__init__()
        features.check(spaces)
        self.features, self.blanked = features, torch.tensor(spaces.unused, dtype=torch.int64)
        kinds = [kind for leaf in spaces.leaves for kind in leaf.categories or [None] * leaf.size]
        computed = type(features).compute is not Features.compute
        if computed:
            kinds = [None] * width_of(features.compute, spaces.readings)
        self.discrete = [(column, *kind) for column, kind in enumerate(kinds) if kind]
        self.continuous = [column for column, kind in enumerate(kinds) if not kind]
        self.stored = len(kinds)
        self.size = len(self.continuous) + sum(values for _, _, values in self.discrete)
        if not 0 < self.size <= MAX_INPUTS:
            raise InputError(
                f"The observation makes {self.size:,} inputs, and the network takes 1 to {MAX_INPUTS:,}. "
                "Each value of a Discrete is one input: wrap the environment so that it reports fewer."
            )
        exact = features.standardised and not computed and spaces.dtype.itemsize > 4
        self.dtype = torch.float64 if exact else torch.float32
        shapes = len(self.continuous), len(self.continuous), ()
        self.mean, self.variance, self.count = (nn.Buffer(torch.zeros(each, dtype=torch.float64)) for each in shapes)

    def perceive(self, readings: Tensor) -> Tensor:
        """Observations [batch, stored] of `readings` [batch, n]. Those that training never saw stay zero."""
        readings = readings.to(self.dtype, copy=True)
        return self.features.compute(readings.index_fill_(1, self.blanked, 0) if len(self.blanked) else readings)

    def calibrate(self, observations: Tensor) -> None:
        """Fold `observations` into the running mean and variance."""
        if not self.features.standardised or not self.continuous:
            return
        offsets = observations[:, self.continuous].double() - self.mean
        self.count.add_(len(offsets))
        share = len(offsets) / self.count
        variance, shift = torch.var_mean(offsets, 0, correction=0)
        self.mean.add_(share * shift)
        self.variance.add_(share * (variance - self.variance + (1 - share) * shift**2))

    def forward(self, observations: Tensor) -> Tensor:
        """Inputs [batch, size]: continuous readings, then each discrete one as a one-hot vector."""
        values = observations[:, self.continuous] if self.discrete else observations
        if self.features.standardised:
            deviation = torch.where(self.variance > 0, self.variance.sqrt(), 1.0)
            values = ((values - self.mean.to(values.dtype)) / deviation.to(values.dtype)).clamp(-CLIP, CLIP)
        one_hot = [
            observations[:, column, None] == first + torch.arange(count, device=values.device).to(values.dtype)
            for column, first, count in self.discrete
        ]
        return torch.cat([each.float() for each in (values, *one_hot)], -1) if one_hot else values.float()

    def get_extra_state(self) -> Tensor:
        return self.blanked

    def set_extra_state(self, blanked: Tensor) -> None:
        self.blanked = blanked


def width_of(function: Callable[[Tensor], Tensor], inputs: int) -> int:
    """Try a part's `function`, which should map float32 [batch, inputs] to [batch, width]."""
    with torch.no_grad():
        result = function(torch.zeros(3, inputs))
    if not (isinstance(result, Tensor) and result.dtype == torch.float32 and result.ndim == 2 and len(result) == 3):
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"given [3, {inputs}], it should return a float32 tensor [3, width], not {found}.")
    return result.shape[1]
