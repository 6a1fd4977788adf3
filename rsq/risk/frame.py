"""Coordinates in which samples of any magnitude can be summed and squared."""

from rsq.hints import Tensor


class Frame:
    """`samples` [..., n] as `offsets` [..., n] from `origin` [...], in units of `scale` [..., 1].

    The origin is one of the samples and the scale a power of two, so constant samples come back exactly.
    `at_least` is a further magnitude that the scale must suit.
    """

    def __init__(self, samples: Tensor, origin: Tensor, at_least: float = 0.0) -> None:
        largest = samples.detach().abs().amax(-1, keepdim=True).clamp(min=at_least)
        self.scale = 2 ** (largest.log2().floor() - 1)
        self.scale = self.scale.where(self.scale > 0, 1.0)
        self.origin = origin.detach().unsqueeze(-1) / self.scale
        self.offsets = samples / self.scale - self.origin

    def mean(self) -> Tensor:
        """Mean offset [..., 1]."""
        return self.offsets.mean(-1, keepdim=True)

    def deviation(self) -> Tensor:
        """Sample standard deviation (n − 1) of the offsets [..., 1]; zero for one sample."""
        return (self.offsets - self.mean()).norm(dim=-1, keepdim=True) / max(int(self.offsets.shape[-1]) - 1, 1) ** 0.5

    def offset(self, value: float | Tensor) -> Tensor:
        """A number or a tensor [...] in the samples' units, as an offset [..., 1]."""
        import torch

        value = torch.as_tensor(value, dtype=self.scale.dtype, device=self.scale.device)
        return value[..., None] / self.scale - self.origin

    def value(self, offset: Tensor) -> Tensor:
        """An offset [..., 1] in the samples' units [...]."""
        return ((self.origin + offset) * self.scale).squeeze(-1)
