"""Losses, the risk penalty and the budget controller. Importing this package does not import torch."""

from rsq.losses.base import TASK, Loss, Prediction, Values, losses
from rsq.losses.budget import BudgetController
from rsq.losses.chance import Chance
from rsq.losses.cvar import Cvar
from rsq.losses.expectation import Expectation
from rsq.losses.penalised import Penalised, risk_penalty
from rsq.losses.quantile import Quantile
from rsq.losses.squared_td import SquaredTd

make = losses.make
register = losses.register
