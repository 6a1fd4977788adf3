"""Find the risk weight that spends a budget. Works with any learner."""

import math
from dataclasses import dataclass, field

from rsq.errors import InputError

LEAST_WEIGHT, GREATEST_WEIGHT = 0.005, 200.0


@dataclass
class BudgetController:
    """Dual ascent on the logarithm of the weight, driven by the ratio of risk to `budget`, so no scale matters.

    It aims at `aim` times the budget, since risk is only ever measured with noise. One update changes the weight by
    at most a factor of exp(`gain`). Each time that risk crosses the aim, the steps shrink (Kesten's rule), down to a
    quarter. The weight never reaches zero, so that of two equally good actions the safer wins.
    """

    budget: float
    weight: float = 0.3
    gain: float = 0.6
    aim: float = 0.85
    _crossings: int = field(default=0, init=False, repr=False)
    _error: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 <= self.budget < math.inf:
            raise InputError(f"The budget must be a number that is not negative, not {self.budget}.")

    def update(self, risk: float) -> float:
        """Take the measured `risk` of the episode cost, in the budget's units, and return the new weight."""
        if not math.isfinite(risk):
            raise InputError(f"The measured risk must be finite, not {risk}.")
        target = self.aim * self.budget
        error = math.log(risk / target) if risk > 0 and target > 0 else (1.0 if risk > target else -1.0)
        self._crossings = min(3, self._crossings + (error * self._error < 0))
        self._error = error
        weight = self.weight * math.exp(self.gain / (1 + self._crossings) * max(-1.0, min(1.0, error)))
        self.weight = max(LEAST_WEIGHT, min(GREATEST_WEIGHT, weight))
        return self.weight
