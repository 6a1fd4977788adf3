"""From an environment's flat observations to the network's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features.base import Features, are_computed
from rsq.policy.camera import Camera
from rsq.policy.memory import Memory

MAX_INPUTS = 100_000
CLIP = 10.0  # standard deviations
KNOTS = (0.0, 0.02, 0.07, 0.2, 0.5, 0.8, 0.93, 0.98, 1.0)  # quantiles, closer where values are rare
PIECE = 2.0  # the height of each piece, which is about the spread of a standardised value
MOST_PIECEWISE = 256  # values. More would make the first layer slow


class Inputs(nn.Module):
    """Two steps: `perceive` gives the state that replay stores, and `forward` gives the network's inputs.

    What is slow to compute belongs to the first step. What is bulky, or changes during training, to the second.

    A state is what is seen now, and then its history: for each of the last `depth` decisions, newest first,
    what was seen, the discrete action's number from 1, and any continuous action. Before the episode, it is zero.
    If the network `sees`, the `pixels` of all these moments are taken out and put in front.
    """

    def __init__(self, spaces: Spaces, features: Features, depth: int, piecewise: bool, sees: bool = False) -> None:
        super().__init__()
        features.check(spaces)
        computed = are_computed(features)
        self.features, self.depth = features, depth
        self.action_dimensions = spaces.actions.dimensions
        self.blanked = torch.tensor(spaces.unused, dtype=torch.int64)
        is_exact = features.standardised and not computed and spaces.dtype.itemsize > 4
        self.dtype = torch.float64 if is_exact else torch.float32

        # What is stored of one moment: its pixels, and other values, of which each is real or has categories.
        self.camera = Camera(spaces.leaves, 1 + depth) if sees and not computed else None
        leaves = self.camera.others if self.camera else spaces.leaves
        pixels = sum(self.camera.widths) if self.camera else 0
        kinds = [kind for leaf in leaves for kind in leaf.categories or [None] * leaf.size]
        if computed:
            kinds = [None] * width_of(features.compute, spaces.observation_size)
        self.seen = len(kinds)
        self.real = [column for column, kind in enumerate(kinds) if not kind]

        # The history adds earlier moments, each with the action that was taken.
        self.past_pixels = depth * pixels
        self.pixels = pixels + self.past_pixels
        self.remembered = self.past_pixels + depth * (self.seen + 1 + self.action_dimensions)
        self.stored = pixels + self.seen + self.remembered
        kinds += [*kinds, (1, len(spaces.actions)), *[None] * self.action_dimensions] * depth
        self.categorical = [(column, *kind) for column, kind in enumerate(kinds) if kind]

        # What the network is given.
        standardised = len(self.real) * (1 + depth)
        one_hot = sum(count for _, _, count in self.categorical)
        self.piecewise = piecewise and features.standardised and 0 < len(self.real) <= MOST_PIECEWISE
        pieces = len(self.real) * (len(KNOTS) - 1) if self.piecewise else 0
        size = standardised + depth * self.action_dimensions + one_hot + pieces
        self.size = size + self.pixels
        if size > MAX_INPUTS or not self.size:
            raise InputError(
                f"The observation makes {size:,} inputs, and the network takes 1 to {MAX_INPUTS:,}. "
                "Each value of a Discrete is one input: wrap the environment so that it reports fewer."
            )
        self.mean = nn.Buffer(torch.zeros(standardised, dtype=torch.float64))
        self.variance = nn.Buffer(torch.zeros(standardised, dtype=torch.float64))
        self.count = nn.Buffer(torch.zeros((), dtype=torch.float64))
        if self.piecewise:
            self.knots = nn.Buffer(torch.zeros(len(KNOTS), len(self.real), dtype=torch.float64))

    def blank_memory(self, count: int) -> Memory:
        """That of `count` episodes as they start."""
        return Memory(history=torch.zeros(count, self.remembered, dtype=self.dtype)) if self.depth else Memory()

    def perceive(self, observations: Tensor, memory: Memory | None = None) -> Tensor:
        """States [batch, stored] of `observations` [batch, n]. Those that training never saw stay zero."""
        observations = observations.to(self.dtype).clone()
        if len(self.blanked):
            observations = observations * torch.ones(observations.shape[1]).index_fill(0, self.blanked, 0)
        seen = self.features.compute(observations)
        images, seen = self.camera.separate(seen) if self.camera else ([], seen)
        if not self.depth:
            return _joined([*images, seen])
        history = (memory or self.blank_memory(seen.shape[0]))["history"]
        return _joined([*images, history[:, : self.past_pixels], seen, history[:, self.past_pixels :]])

    def remember(self, states: Tensor, discrete: Tensor, continuous: Tensor) -> Memory:
        """The memory that follows taking `discrete` [batch] with `continuous` [batch, dimensions] on these `states`."""
        if not self.depth:
            return Memory()
        pixels = states[:, : self.past_pixels]
        others = states[:, self.pixels :]
        parts = pixels, others[:, : self.seen], discrete[:, None] + 1, continuous, others[:, self.seen :]
        return Memory(history=_joined([each.to(self.dtype) for each in parts])[:, : self.remembered])

    def split(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The pixels as uint8, and all else."""
        return states[:, : self.pixels].to(torch.uint8), states[:, self.pixels :]

    def calibrate(self, states: Tensor) -> None:
        """Fold `states` into the running mean and variance."""
        if self.camera:
            self.camera.calibrate(states)
        if not self.features.standardised or not self.real:
            return
        offsets = self._values(states[:, self.pixels :]).double() - self.mean
        self.count.add_(len(offsets))
        share = len(offsets) / self.count
        variance, shift = torch.var_mean(offsets, 0, correction=0)
        self.mean.add_(share * shift)
        self.variance.add_(share * (variance - self.variance + (1 - share) * shift**2))

    def place_knots(self, sample: Tensor) -> None:
        """At the quantiles of each real value in a `sample` of states without their pixels."""
        ordered = sample[:, self.real].sort(0).values
        self.knots.copy_(ordered[[round(level * (len(sample) - 1)) for level in KNOTS]])

    def forward(self, states: Tensor, *more: Tensor) -> Tensor:
        """Inputs [batch, size]: pixels, continuous values, discrete ones as one-hot vectors, pieces, and any `more`."""
        images = self.camera(states[:, : self.pixels]) if self.camera else []
        states = states[:, self.pixels :]
        values = observations = self._values(states)
        if self.features.standardised:
            deviation = torch.where(self.variance > 0, self.variance.sqrt(), 1.0)
            values = ((values - self.mean.to(values.dtype)) / deviation.to(values.dtype)).clamp(-CLIP, CLIP)
        parts = [*images, values] + [
            states[:, column, None] == first + torch.arange(count, device=values.device).to(values.dtype)
            for column, first, count in self.categorical
        ]
        if self.depth and self.action_dimensions:
            parts.append(self._past(states)[:, :, self.seen + 1 :].flatten(1))
        if self.piecewise:
            parts.append(self._pieces(observations[:, : len(self.real)]))
        return _joined([each.float() for each in (*parts, *more)])

    def _values(self, states: Tensor) -> Tensor:
        """The real values, and then how much each has changed since each remembered decision."""
        if not self.depth:
            return states[:, self.real] if self.categorical else states
        now = states[:, self.real]
        past = self._past(states)
        changes = (now[:, None] - past[:, :, self.real]) * (past[:, :, self.seen, None] > 0)
        return torch.cat([now, changes.flatten(1)], -1)

    def _past(self, states: Tensor) -> Tensor:
        return states[:, self.seen :].reshape(-1, self.depth, self.seen + 1 + self.action_dimensions)

    def _pieces(self, observations: Tensor) -> Tensor:
        """A piecewise-linear encoding, which tells rare values apart.

        Each piece is zero toward the value's median, and rises between two knots.
        """
        middle = len(KNOTS) // 2
        inner = torch.cat([self.knots[1 : middle + 1], self.knots[middle:-1]])
        widths = torch.cat([self.knots[:middle], self.knots[middle + 1 :]]) - inner
        slopes = torch.where(widths == 0, 0.0, PIECE / widths)
        offsets = observations[:, None] - inner.to(observations.dtype)
        return offsets.mul_(slopes.to(observations.dtype)).clamp_(0.0, PIECE).flatten(1)

    def get_extra_state(self) -> Tensor:
        return self.blanked

    def set_extra_state(self, blanked: Tensor) -> None:
        self.blanked = blanked


def _joined(parts: list[Tensor]) -> Tensor:
    """Side by side. ONNX cannot join an empty part, and a sole one needs no copy."""
    filled = [each for each in parts if each.shape[1]] or parts[:1]
    return torch.cat(filled, -1) if filled[1:] else filled[0]


def width_of(function: Callable[[Tensor], Tensor], inputs: int) -> int:
    """Try a part's `function`, which should map float32 [batch, inputs] to [batch, width]."""
    with torch.no_grad():
        result = function(torch.zeros(3, inputs))
    if not (isinstance(result, Tensor) and result.dtype == torch.float32 and result.ndim == 2 and len(result) == 3):
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"given [3, {inputs}], it should return a float32 tensor [3, width], not {found}.")
    return result.shape[1]
