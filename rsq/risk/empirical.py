"""The samples as they are."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rsq.risk.base import Estimator, estimators

if TYPE_CHECKING:
    from torch import Tensor


@estimators.register("empirical")
class Empirical(Estimator):
    """Equal weight on each sample. Assumes nothing, and sees nothing beyond the worst sample."""

    def cvar_of_atoms(self, atoms: Tensor, beta: float) -> Tensor:
        from rsq.risk import atoms as fast

        return fast.empirical(atoms, beta) if fast.serves(atoms) else self.cvar(atoms.detach(), beta)
