"""The interface of a risk estimator, and the registry of them."""

import math
from typing import Any

from rsq.hints import Tensor
from rsq.registry import Options, Registry
from rsq.risk.checks import checked
from rsq.risk.frame import Frame


def var_rank(count: int, beta: float) -> int:
    """The least k with k / count >= beta: the rank of the VaR among `count` sorted samples, from 1."""
    rank = math.ceil(beta * count)
    return rank - 1 if (rank - 1) / count >= beta else rank  # 0.07 * 100 rounds to just above 7


class Estimator(Options):
    """Risk measures of costs, where larger is worse. Each maps samples [..., n] to [...].

    The defaults describe the samples as they are. A subclass overrides what it models differently, usually `var`
    and `cvar`. Its methods receive checked float64 samples, and their results return to the caller's dtype.
    """

    name: str = ""
    """Which estimator turns samples of a cost into its risk."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own = set(vars(cls))
        for method in own & {"var", "cvar", "mean", "tail_probability"}:
            setattr(cls, method, checked(getattr(cls, method)))
        if own & {"var", "cvar"} and "cvar_of_atoms" not in own:  # a parent's kernel computes something else
            cls.cvar_of_atoms = Estimator.cvar_of_atoms  # type: ignore[method-assign]

    @checked
    def var(self, samples: Tensor, beta: float) -> Tensor:
        """Value at risk: the smallest cost whose CDF reaches `beta`."""
        count = int(samples.shape[-1])
        return samples.topk(count - var_rank(count, beta) + 1).values[..., -1]

    @checked
    def cvar(self, samples: Tensor, beta: float) -> Tensor:
        """Mean of the worst 1 − `beta` of costs, as VaR + E[(C − VaR)₊] / (1 − β), which is right on ties."""
        var = self.var(samples, beta)
        frame = Frame(samples, var)
        threshold = frame.offset(var)
        return frame.value(threshold + (frame.offsets - threshold).relu().mean(-1, keepdim=True) / (1 - beta))

    @checked
    def mean(self, samples: Tensor) -> Tensor:
        """Expected cost."""
        frame = Frame(samples, samples[..., 0])
        return frame.value(frame.mean())

    @checked
    def tail_probability(self, samples: Tensor, threshold: float | Tensor) -> Tensor:
        """Probability of a cost strictly above `threshold`, a number or a tensor [...]."""
        import torch

        threshold = torch.as_tensor(threshold, dtype=samples.dtype, device=samples.device)
        return (samples > threshold[..., None]).to(samples.dtype).mean(-1)

    def excess_of_atoms(self, atoms: Tensor) -> Tensor:
        """E[X₊] of a network's quantiles [..., n] of X, with a gradient."""
        return atoms.relu().mean(-1)

    def cvar_of_atoms(self, atoms: Tensor, beta: float) -> Tensor:
        """`cvar` of a network's unsorted quantiles [..., n], without a gradient: the path that training takes.

        An override may skip the checks, and err by a thousandth of the atoms' range.
        """
        atoms = atoms.detach()
        return self.cvar(atoms.nan_to_num(), beta) + 0 * atoms.sum(-1)  # NaN, where a network has diverged


estimators = Registry("estimator", Estimator)
