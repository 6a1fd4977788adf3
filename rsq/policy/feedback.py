"""Cost feedback: the policy is told each step's cost, and acts on its remaining allowance.

Rockafellar and Uryasev write CVaR(C) as the least of t + E[(C − t)₊] / (1 − β) over thresholds t. The *allowance* is
z = (t − cost so far)₊. The episode's excess (C − t)₊ is then the plain sum of (c − z)₊ over its steps, so a critic that
is given z and the time left can learn it (Bäuerle and Ott, 2011).
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

MOST_THRESHOLD = 4  # scales. A fit learns every threshold up to that


class Feedback(nn.Module):
    """Holds the agent's own `threshold` [constraints], in the environment's units.

    `scale` [constraints] is the threshold that would spend the whole budget. `horizon` is the most decisions that an
    episode of training took.
    """

    def __init__(self, scales: Sequence[float]) -> None:
        super().__init__()
        self.size = 2 + 4 * len(scales)
        self.threshold = nn.Buffer(torch.zeros(len(scales)))
        self.scale = nn.Buffer(torch.tensor(scales, dtype=torch.float32))
        self.horizon = nn.Buffer(torch.ones(()))

    def forward(self, allowance: Tensor, elapsed: Tensor) -> Tensor:
        """Inputs [batch, size], from the `allowance` [batch, constraints] after `elapsed` [batch, 1] decisions.

        Besides each as a share, they resolve the ends of both, and whether the allowance is ahead of the clock.
        """
        decisions_left = (self.horizon - elapsed).clamp(min=1)
        left = decisions_left / self.horizon
        share = allowance / self.scale.clamp(min=1e-30)
        of_time = [2 * left - 1, (-decisions_left / 3).exp()]
        of_allowance = [3 * share.log1p() - 1, (-8 * share).exp()]
        of_both = [5 * (share - left).clamp(-0.3, 0.3), share / (share + left + 0.02)]
        return torch.cat([*of_time, *of_allowance, *of_both], -1)
