"""Quantile regression plus a penalty on risk. A subclass says what risk is."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from rsq.hints import Tensor
from rsq.losses.base import VIOLATION, Loss, Prediction, Values
from rsq.losses.quantile import Quantile
from rsq.losses.risk_weight import blend_at
from rsq.risk import Estimator
from rsq.verdict import by_key

MOST_CONSTRAINTS = 16
PENALISED_ROWS = 128  # of a batch: the penalty needs the risk of every action, and its mean settles long before


def risk_penalty(probabilities: Tensor, risks: Tensor, limit: float) -> Tensor:
    """Mean of [Σ_u μ(u|x) r(x, u) − limit]₊² over a batch, from a policy μ and risks r, both [batch, actions].

    The gradient flows into the policy alone, or a network could learn to understate risk.
    """
    return ((probabilities * risks.detach()).sum(-1) - limit).relu().square().mean()


class Penalised(Quantile):
    """A loss that weighs the risk of violations."""

    budget: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """The most risk that an episode's summed cost may carry; or several, by their keys in info: {heat: 1, wear: 5}."""
    weight: float = Field(default=0.3, ge=0)
    """The weight of risk without a budget, and the first to be validated with one. The paper's λ in the batch form."""
    blend: float = Field(default=0.25, ge=0, le=1)
    """With a budget: the least share of the risk, beside the mean, in ranking actions. Alone, a CVaR saturates."""
    positive: bool = False
    """Whether violation costs are predicted through a softplus, so that a high weight has less noise to magnify."""
    form: Literal["policy", "batch"] = "policy"
    """Risk per action, which changes the `policy`; or of the `batch`'s stored costs, as published, which cannot."""
    limit: float = Field(default=0.1, ge=0)
    """The paper's c_max: risk below it is not penalised."""
    penalty: float = Field(default=0.003, ge=0)
    """Policy form: the penalty's share of the loss, per unit of `weight`."""
    temperature: float = Field(default=0.02, gt=0)
    """Policy form: the temperature of the softmax policy whose risk is penalised."""

    @model_validator(mode="after")
    def _suits_the_form(self) -> Self:
        if isinstance(self.budget, dict) and not 0 < len(self.budget) <= MOST_CONSTRAINTS:
            raise ValueError(f"loss.budget should name 1 to {MOST_CONSTRAINTS} constraints, or be one number")
        if self.form == "batch" and self.budget is not None:
            raise ValueError("the batch form cannot change the policy, so it keeps no budget: set loss.form=policy")
        if self.form == "batch" and self.weight >= 1:
            raise ValueError("the batch form's weight must be below 1")
        return self

    def risk(self, costs: Tensor, estimator: Estimator) -> Tensor:
        """The risk of sampled costs [..., n], over the last axis."""
        raise NotImplementedError

    def risk_of_atoms(self, atoms: Tensor, estimator: Estimator) -> Tensor:
        """`risk` of the network's quantiles. Training calls it often, so an override may trade checks for speed."""
        return self.risk(atoms, estimator)

    def charge(self, costs: Tensor, allowances: Tensor | None = None, ends: Tensor | None = None) -> Tensor:
        """What the violation heads sum, of a step's `costs` [..., constraints].

        With cost feedback it is what goes beyond the `allowances`. `ends` [..., 1] then flags an episode's last step.
        """
        return costs if allowances is None else (costs - allowances).relu()

    def expected_excess(self, values: Values, head: int, estimator: Estimator) -> Tensor:
        """The risk [batch, actions] where the `values` are `of_excess`."""
        return values.means(head)

    def is_positive(self, of_excess: bool) -> bool:
        return self.positive or of_excess

    def thresholds(self) -> list[float]:
        """For each constraint, the allowance that would spend its whole budget."""
        return [budget for _, budget in sorted(by_key(self.budget).items())]

    def outputs(self, quantiles: int) -> tuple[int, int]:
        return 1 + (len(constraints_of(self)) or 1) if self.form == "policy" else 1, quantiles

    def risks(self, values: Values, estimator: Estimator) -> list[Tensor]:
        heads = range(VIOLATION, self.outputs(1)[0])
        if values.of_excess:
            return [self.expected_excess(values, head, estimator) for head in heads]
        found = []
        for head in heads:
            atoms = values.quantiles(head)
            risk = _with_a_gradient(self.risk_of_atoms(atoms.detach(), estimator), atoms)
            found.append(risk.maximum(values.least[head].float()))
        return found

    def score(self, values: Values, risks: list[Tensor], weights: Tensor) -> Tensor:
        """The Lagrangian: the expected cost-to-go, plus each constraint's weight times its risk."""
        score = super().score(values, risks, weights)
        for index, risk in enumerate(risks):
            head = VIOLATION + index
            weight = weights[:, index, None]
            if self.budget is not None and self.blend < 1 and not values.of_excess:
                mean = values.means(head).maximum(values.least[head].float())
                risk = mean.lerp(risk, blend_at(weight, self.blend))
            score = score + weight * risk
        return score

    def terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        regression = self._regression(prediction, estimator)
        weight = prediction.weight
        if self.form == "batch":
            risk = (self.risk_of_atoms(prediction.violation_cost, estimator) - self.limit).relu_().square_()
            total = (weight * risk).add(regression, alpha=1 - weight)
        else:
            means, violations = prediction.by_action(PENALISED_ROWS)
            risks = self.risk_of_atoms(violations, estimator)
            risk = risk_penalty(((means + weight * risks) / -self.temperature).softmax(-1), risks, self.limit)
            total = regression + self.penalty * weight * risk
        return {"total": total, "quantile": regression, "risk": risk}

    def needed_terms(self, prediction: Prediction, estimator: Estimator) -> dict[str, Tensor]:
        only_regression = self.form == "policy" and not self.penalty and type(self).terms is Penalised.terms
        if not only_regression:
            return self.terms(prediction, estimator)
        regression = self._regression(prediction, estimator)
        return {"total": regression, "quantile": regression}

    def _regression(self, prediction: Prediction, estimator: Estimator) -> Tensor:
        """Quantiles understate the mean of what is mostly zero, so an excess also gets a squared error on its mean.

        That error is relative to the prediction. Or the large excesses of low weights would drown the task's own errors
        in the layers that the heads share.
        """
        loss = super().terms(prediction, estimator)["quantile"]
        if not prediction.of_excess:
            return loss
        predicted = prediction.taken[:, VIOLATION:].mean(-1)
        errors = (prediction.target[:, VIOLATION:].mean(-1) - predicted) / (1 + predicted.detach().relu())
        return loss + errors.square().sum(-1).mean()


def _with_a_gradient(risk: Tensor, atoms: Tensor) -> Tensor:
    """`risk`, with the gradient of the mean of `atoms` plus as many of their deviations as it lies above that.

    So an actor can follow any estimator or risk measure, though those give no gradient themselves.
    """
    if not atoms.requires_grad:
        return risk
    mean = atoms.mean(-1)
    deviation = ((atoms - mean[..., None]).square().mean(-1) + 1e-12).sqrt()
    return mean + ((risk - mean) / deviation).detach() * deviation


def budget_of(loss: Loss) -> float | dict[str, float] | None:
    return loss.budget if isinstance(loss, Penalised) else None


def constraints_of(loss: Loss) -> tuple[str, ...]:
    """The keys of several budgets, in the order of their heads. One budget as a number has none."""
    return tuple(sorted(budget)) if isinstance(budget := budget_of(loss), dict) else ()
