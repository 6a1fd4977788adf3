"""The points of the frontier at which a fit acts and learns: risk weights, and with feedback thresholds."""

import numpy as np
import torch
from torch import Tensor

from rsq.losses.penalised import budget_of
from rsq.losses.risk_weight import level_of, top_level, weight_at
from rsq.policy.agent import Agent
from rsq.policy.feedback import MOST_THRESHOLD
from rsq.recipe.model import Train
from rsq.training.schedule import Schedule

FIRST_RANGE = 0.2  # the highest level as the warm-up begins
ZERO_SHARE = 0.1  # of the draws, which get a weight of zero so that this end is learned as well as the middle
NEAR = 0.1  # levels, to each side of the agent's own
CLOSING = 0.2  # the share of training in which a focus opens to the lower weights
THRESHOLDS = (0, 0.1, 0.85, 1), (0, 0, 1.05, MOST_THRESHOLD)  # quantiles, and their values as shares of the budget


class Points:
    """Turns uniform draws [n, size] into points: of every level if the fit learns all, and else the agent's own.

    The range opens over the warm-up, since a policy that is cautious from the start learns to stand still. A share
    `train.focus` of the draws falls near the agent's own weight. For an actor, lower weights then open only as training
    closes, since a robot that has learned to sprint stays in that local optimum at every weight.
    """

    def __init__(self, agent: Agent, schedule: Schedule, train: Train) -> None:
        self.own = agent.weight
        self.size = len(agent.point)
        self.feedback = agent.feedback
        self.schedule = schedule
        self.train = train
        self.learns_all = agent.weighted and budget_of(agent.loss) is not None
        self.has_actor = bool(agent.spaces.actions.dimensions)
        self.bind_multistep = self.learns_all and not self.has_actor
        """Whether a multi-step return holds only for the weight that chose its actions. An actor's are noisy at any."""

    def __call__(self, draws: Tensor) -> Tensor:
        count = len(self.own)
        weights = self.weights(draws[:, :count])
        return torch.cat([weights, self.thresholds(draws[:, count:])], -1) if self.feedback else weights

    def thresholds(self, draws: Tensor) -> Tensor:
        assert self.feedback
        return self.feedback.scale * torch.from_numpy(np.interp(draws, *THRESHOLDS)).float()

    def weights(self, draws: Tensor) -> Tensor:
        if not self.learns_all:
            return self.own.expand_as(draws)
        focus = self.train.focus
        highest = FIRST_RANGE + (top_level(self.own) - FIRST_RANGE) * self.schedule.warm_up()
        levels = ((draws / (1 - focus) - ZERO_SHARE) / (1 - ZERO_SHARE)).relu() * highest
        if focus:
            top = level_of(self.own) + NEAR
            width = 2 * NEAR if self.train.bold_focus else NEAR
            near = top - width * (1 - draws) / focus
            closed = min(1, (1 - self.schedule.progress) / CLOSING) if self.has_actor else 0
            lowest = (top - width).relu() * closed
            levels = torch.where(draws < 1 - focus, lowest + levels * (1 - lowest / top_level(self.own)), near.relu())
        return weight_at(levels)
