"""The interface of a loss, and the registry of them."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from rsq.hints import Tensor
from rsq.registry import Options, Registry
from rsq.risk import Estimator

TASK, VIOLATION = 0, 1
"""The network's heads: the cost-to-go of the stage cost and, for some losses, of each violation cost."""


class Values(NamedTuple):
    """What a critic predicts for every action, in the network's units. Each is computed only when it is asked for."""

    means: Callable[[int], Tensor]
    """[batch, actions], of a head."""
    quantiles: Callable[[int], Tensor]
    """[batch, actions, quantiles], of a head."""
    least: Tensor
    """[heads]: the least cost-to-go that the costs seen in training allow, in the environment's units."""
    of_excess: bool = False
    """Whether the violation heads predict an excess: the cost beyond an allowance, or a count of failures."""


class Prediction(NamedTuple):
    """What a loss sees of one batch. Costs are in the network's units."""

    quantiles: Tensor
    """[batch, heads, actions, quantiles], with a gradient. A loss that reads it gets a grid, and no actor."""
    taken: Tensor
    """[batch, heads, quantiles]: those of the action that was taken."""
    target: Tensor
    """[batch, heads, quantiles]: their Bellman target."""
    violation_cost: Tensor
    """[batch]: the stored violation costs, summed if there are several."""
    weight: float
    """The present weight of risk."""
    of_excess: bool = False
    """As in `Values`."""

    def by_action(self, rows: int) -> tuple[Tensor, Tensor]:
        """Of the first `rows`: the task's means [rows, actions], and the violation's quantiles without a gradient."""
        return self.quantiles[:rows, TASK].mean(-1), self.quantiles[:rows, VIOLATION:].detach().sum(1)


class Loss(Options):
    """An algorithm: what the critics predict, their target, the score that ranks actions, and the terms to minimise."""

    counts_failures: ClassVar[bool] = False
    """Whether the violation heads predict counts, which are then learned as an excess is."""

    name: str = ""
    """Which loss trains the network."""

    def outputs(self, quantiles: int) -> tuple[int, int]:
        """The network's heads, and its outputs for each head and action."""
        return 1, quantiles

    def is_positive(self, of_excess: bool) -> bool:
        """Whether a softplus keeps the quantiles of the violation heads above zero."""
        return False

    def target(self, costs: Tensor, discount: Tensor, following: Tensor) -> Tensor:
        """The Bellman target [batch, heads, quantiles], from the `following` quantiles of the next action.

        `costs` and `discount` are [batch, heads]. The discount is zero where nothing follows.
        """
        return costs[..., None].addcmul(discount[..., None], following)

    def risks(self, values: Values, estimator: Estimator) -> list[Tensor]:
        """The risk [batch, actions] of each violation cost, if the critics predict any."""
        return []

    def score(self, values: Values, risks: list[Tensor], weights: Tensor) -> Tensor:
        """[batch, actions]. The policy takes the least, and an actor descends it. `weights` is [batch, constraints]."""
        return values.means(TASK)

    def terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        """Scalars by name. All are logged, and the one called `total` is minimised."""
        raise NotImplementedError

    def needed_terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        """`terms`, without any that have no share in the total. A gradient step asks for these."""
        return self.terms(prediction, estimator)


losses = Registry("loss", Loss)
