"""What the network is told of an observation. Importing this package does not import torch."""

from rsq.features.base import Features, features

register = features.register
