"""From an environment's flat readings to the network's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rsq.envs.spaces import Spaces
from rsq.errors import InputError
from rsq.features.base import Features, are_computed
from rsq.policy.camera import Camera

MAX_INPUTS = 100_000
CLIP = 10.0  # standard deviations
KNOTS = (0.0, 0.02, 0.07, 0.2, 0.5, 0.8, 0.93, 0.98, 1.0)  # quantiles, closer where values are rare
RAMP = 2.0  # a ramp's height, which is about the spread of a standardised reading
MOST_RAMPED = 256  # readings. More would make the first layer slow


class Inputs(nn.Module):
    """Two steps: `perceive` gives the observation that replay stores, and `forward` gives the network's inputs.

    What is slow to compute belongs to the first step. What is bulky, or changes during training, to the second.

    An observation is what is seen now, and then its history: for each of the last `depth` decisions, newest first,
    what was seen, the choice's number from 1, and any axes. Where the episode had not begun, the history is zero.
    If the network `sees`, the `pixels` of all these moments are taken out and put in front.
    """

    def __init__(self, spaces: Spaces, features: Features, depth: int, ramps: bool, sees: bool = False) -> None:
        super().__init__()
        features.check(spaces)
        self.features, self.blanked = features, torch.tensor(spaces.unused, dtype=torch.int64)
        computed = are_computed(features)
        self.camera = Camera(spaces.leaves, 1 + depth) if sees and not computed else None
        leaves, frame = (self.camera.others, sum(self.camera.widths)) if self.camera else (spaces.leaves, 0)
        kinds = [kind for leaf in leaves for kind in leaf.categories or [None] * leaf.size]
        if computed:
            kinds = [None] * width_of(features.compute, spaces.readings)
        self.depth, self.seen, self.axes = depth, len(kinds), spaces.actions.axes
        self.pixels, self.past_pixels = (1 + depth) * frame, depth * frame
        self.remembered = self.past_pixels + depth * (self.seen + 1 + self.axes)
        self.stored = frame + self.seen + self.remembered
        self.continuous = [column for column, kind in enumerate(kinds) if not kind]
        kinds += [*kinds, (1, len(spaces.actions)), *[None] * self.axes] * depth
        self.discrete = [(column, *kind) for column, kind in enumerate(kinds) if kind]
        values = len(self.continuous) * (1 + depth)
        self.ramped = ramps and features.standardised and 0 < len(self.continuous) <= MOST_RAMPED
        self.size = values + depth * self.axes + sum(count for _, _, count in self.discrete)
        self.size += self.ramped * len(self.continuous) * (len(KNOTS) - 1)
        if self.size > MAX_INPUTS or not self.size + self.pixels:
            raise InputError(
                f"The observation makes {self.size:,} inputs, and the network takes 1 to {MAX_INPUTS:,}. "
                "Each value of a Discrete is one input: wrap the environment so that it reports fewer."
            )
        self.size += self.pixels
        exact = features.standardised and not computed and spaces.dtype.itemsize > 4
        self.dtype = torch.float64 if exact else torch.float32
        shapes = values, values, ()
        self.mean, self.variance, self.count = (nn.Buffer(torch.zeros(each, dtype=torch.float64)) for each in shapes)
        if self.ramped:
            self.knots = nn.Buffer(torch.zeros(len(KNOTS), len(self.continuous), dtype=torch.float64))

    def no_history(self, count: int) -> Tensor:
        """[count, remembered], as an episode starts."""
        return torch.zeros(count, self.remembered, dtype=self.dtype)

    def perceive(self, readings: Tensor, history: Tensor | None = None) -> Tensor:
        """Observations [batch, stored] of `readings` [batch, n]. Those that training never saw stay zero."""
        readings = readings.to(self.dtype, copy=True)
        seen = self.features.compute(readings.index_fill_(1, self.blanked, 0) if len(self.blanked) else readings)
        if not (self.depth or self.camera):
            return seen
        images, seen = self.camera.separate(seen) if self.camera else ([], seen)
        history = self.no_history(seen.shape[0]) if history is None else history
        parts = [history[:, : self.past_pixels]] * bool(self.past_pixels) + [seen] * bool(self.seen)
        return torch.cat([*images, *parts, *[history[:, self.past_pixels :]] * bool(self.depth)], -1)

    def remember(self, observations: Tensor, choices: Tensor, axes: Tensor) -> Tensor:
        """The history [batch, remembered] that follows taking `choices` [batch] with `axes` [batch, axes]."""
        if not self.depth:
            return observations[:, :0]
        pixels, others = observations[:, : self.past_pixels], observations[:, self.pixels :]
        parts = pixels, others[:, : self.seen], choices[:, None] + 1, axes, others[:, self.seen :]
        return torch.cat([each.to(self.dtype) for each in parts if each.shape[1]], -1)[:, : self.remembered]

    def split(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The pixels as uint8, and all else."""
        return observations[:, : self.pixels].to(torch.uint8), observations[:, self.pixels :]

    def calibrate(self, observations: Tensor) -> None:
        """Fold `observations` into the running mean and variance."""
        if self.camera:
            self.camera.calibrate(observations)
        if not self.features.standardised or not self.continuous:
            return
        offsets = self._values(observations[:, self.pixels :]).double() - self.mean
        self.count.add_(len(offsets))
        share = len(offsets) / self.count
        variance, shift = torch.var_mean(offsets, 0, correction=0)
        self.mean.add_(share * shift)
        self.variance.add_(share * (variance - self.variance + (1 - share) * shift**2))

    def place_knots(self, sample: Tensor) -> None:
        """At the quantiles of each reading in a `sample` of observations without their pixels."""
        ordered = sample[:, self.continuous].sort(0).values
        self.knots.copy_(ordered[[round(level * (len(sample) - 1)) for level in KNOTS]])

    def forward(self, observations: Tensor, *more: Tensor) -> Tensor:
        """Inputs [batch, size]: pixels, continuous values, discrete ones as one-hot vectors, ramps, and any `more`."""
        images = self.camera(observations[:, : self.pixels]) if self.camera else []
        observations = observations[:, self.pixels :]
        values = readings = self._values(observations)
        if self.features.standardised:
            deviation = torch.where(self.variance > 0, self.variance.sqrt(), 1.0)
            values = ((values - self.mean.to(values.dtype)) / deviation.to(values.dtype)).clamp(-CLIP, CLIP)
        parts = [*images, values] + [
            observations[:, column, None] == first + torch.arange(count, device=values.device).to(values.dtype)
            for column, first, count in self.discrete
        ]
        if self.depth and self.axes:
            parts.append(self._past(observations)[:, :, self.seen + 1 :].flatten(1))
        if self.ramped:
            parts.append(self._ramps(readings[:, : len(self.continuous)]))
        parts = [each.float() for each in (*parts, *more) if each.shape[1]]
        return torch.cat(parts, -1) if parts[1:] else parts[0]

    def _values(self, observations: Tensor) -> Tensor:
        """The continuous readings, and then how much each has changed since each remembered decision."""
        if not self.depth:
            return observations[:, self.continuous] if self.discrete else observations
        now, past = observations[:, self.continuous], self._past(observations)
        changes = (now[:, None] - past[:, :, self.continuous]) * (past[:, :, self.seen, None] > 0)
        return torch.cat([now, changes.flatten(1)], -1)

    def _past(self, observations: Tensor) -> Tensor:
        return observations[:, self.seen :].unflatten(1, (self.depth, -1))

    def _ramps(self, readings: Tensor) -> Tensor:
        """Each is zero toward the reading's median, and rises between two knots. So rare values are told apart."""
        middle = len(KNOTS) // 2
        inner = torch.cat([self.knots[1 : middle + 1], self.knots[middle:-1]])
        widths = torch.cat([self.knots[:middle], self.knots[middle + 1 :]]) - inner
        slopes = torch.where(widths == 0, 0.0, RAMP / widths)
        offsets = readings[:, None] - inner.to(readings.dtype)
        return offsets.mul_(slopes.to(readings.dtype)).clamp_(0.0, RAMP).flatten(1)

    def get_extra_state(self) -> Tensor:
        return self.blanked

    def set_extra_state(self, blanked: Tensor) -> None:
        self.blanked = blanked


def width_of(function: Callable[[Tensor], Tensor], inputs: int) -> int:
    """Try a part's `function`, which should map float32 [batch, inputs] to [batch, width]."""
    with torch.no_grad():
        result = function(torch.zeros(3, inputs))
    if not (isinstance(result, Tensor) and result.dtype == torch.float32 and result.ndim == 2 and len(result) == 3):
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"given [3, {inputs}], it should return a float32 tensor [3, width], not {found}.")
    return result.shape[1]
