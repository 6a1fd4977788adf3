"""A chance constraint: at most a share of episodes may cost more than a limit."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from rsq.hints import Tensor
from rsq.losses.base import losses
from rsq.losses.expectation import Expectation
from rsq.verdict import ROUNDING, by_key


@losses.register("chance")
class Chance(Expectation):
    """Quantile regression, within a budget on the share of episodes that cost more than `above`."""

    counts_failures: ClassVar[bool] = True

    above: float = Field(default=0.0, ge=0)
    """An episode fails if its summed cost is over this."""

    @model_validator(mode="after")
    def _budget_is_a_share(self) -> Self:
        if self.budget is not None and max(by_key(self.budget).values()) >= 1:
            raise ValueError("for the chance loss, loss.budget is a share of episodes below 1, such as 0.01")
        return self

    def charge(self, costs: Tensor, allowances: Tensor | None = None, ends: Tensor | None = None) -> Tensor:
        """A step that passes the limit counts as 1, by however little.

        Without feedback, a step counts as the share of the limit that it uses. Either sum bounds the chance of failing.
        """
        if allowances is not None:
            return (costs > allowances + ROUNDING * self.above).to(costs.dtype)
        return (costs / self.above).clamp(max=1) if self.above else (costs > 0).to(costs.dtype)

    def thresholds(self) -> list[float]:
        return [self.above for _ in by_key(self.budget)]
