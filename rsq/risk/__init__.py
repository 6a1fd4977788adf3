"""Risk measures of sampled costs. Tensors in, tensors out; importing this package does not import torch."""

from rsq.risk.base import Estimator, estimators
from rsq.risk.empirical import Empirical
from rsq.risk.gaussian import Gaussian
from rsq.risk.kde import Kde

make = estimators.make
register = estimators.register
