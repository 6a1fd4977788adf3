import math

import torch
from pydantic import Field

import rsq


@rsq.risk.register("padded")
class Padded(rsq.risk.Estimator):
    """The empirical CVaR, plus a margin."""

    margin: float = Field(default=0.5, ge=0)
    """Standard deviations to add."""

    def cvar(self, samples, beta):
        return super().cvar(samples, beta) + self.margin * samples.std(-1)


@rsq.losses.register("worst_case")
class WorstCase(rsq.losses.Penalised):
    """Penalises a blend of the largest cost and the mean."""

    share: float = Field(default=1.0, ge=0, le=1)
    """The largest cost's share of the blend."""

    def risk(self, costs, estimator):
        return self.share * costs.amax(-1) + (1 - self.share) * estimator.mean(costs)


@rsq.losses.register("entropic")
class Entropic(rsq.losses.Quantile):
    """Ranks actions by the entropic risk of their cost-to-go, in place of its mean."""

    aversion: float = Field(default=1.0, gt=0)
    """How much an uncertain outcome is disliked."""

    def score(self, values, risks, weights):
        quantiles = values.quantiles(rsq.losses.TASK)
        return ((self.aversion * quantiles).logsumexp(-1) - math.log(quantiles.shape[-1])) / self.aversion


@rsq.networks.register("wide")
class Wide(rsq.networks.Network):
    """One wide, smooth layer."""

    width: int = Field(default=256, ge=1)
    """Its units."""

    def build(self, inputs):
        return torch.nn.Sequential(torch.nn.Linear(inputs, self.width), torch.nn.SiLU())


@rsq.features.register("squares")
class Squares(rsq.features.Features):
    """Each value, and its square."""

    def compute(self, observations):
        return torch.cat([observations, observations.square()], -1)
