"""The samples as they are."""

from rsq.hints import Tensor
from rsq.risk.base import Estimator, estimators


@estimators.register("empirical")
class Empirical(Estimator):
    """Equal weight on each sample. Assumes nothing, and sees nothing beyond the worst sample."""

    def cvar_of_atoms(self, atoms: Tensor, beta: float) -> Tensor:
        from rsq.risk import atoms as fast

        return fast.empirical(atoms, beta) if fast.is_compiled(atoms) else self.cvar(atoms.detach(), beta)
