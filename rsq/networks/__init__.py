"""The torso of the network, to which rsq adds the heads. Importing this package does not import torch."""

from rsq.networks.base import Network, networks
from rsq.networks.conv import Conv
from rsq.networks.mlp import Mlp

register = networks.register
