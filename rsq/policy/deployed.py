"""An agent as one function of raw arrays: what its ONNX model computes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from rsq.envs.actions import Part
from rsq.policy.agent import Agent, Signals
from rsq.policy.memory import Memory
from rsq.policy.ranges import unfamiliar
from rsq.verdict import SOLE, keyed


class Deployed(nn.Module):
    """From the arrays of raw observations, each [batch, ...], to the arrays that `env.step` takes and their risk."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.agent = agent
        self.actions = agent.spaces.actions
        self.masked = bool(agent.masked)
        self.entries = list(agent.blank_memory(0))
        self.keys = agent.constraints or (SOLE,)
        self.input_names = list(self.examples())
        self.table, self.limits = (nn.Buffer(torch.tensor(each)) for each in (self.actions.table, self.actions.limits))
        self.familiar = nn.Buffer(agent.ranges.limits().to(agent.inputs.dtype)) if agent.ranges.known else None

    def examples(self) -> dict[str, Tensor]:
        """Its inputs by name, for a batch of two."""
        agent = self.agent
        found = {leaf.name: _zeros(leaf.shape, leaf.dtype) for leaf in agent.spaces.leaves}
        if self.masked:
            found["mask"] = torch.ones(2, len(self.actions), dtype=torch.bool)
        if agent.feedback:
            found |= {keyed("cost", key): torch.zeros(2) for key in self.keys}
        if agent.baseline:
            found |= {_suggested(part): _zeros(part.shape, part.dtype) for part in self.actions.parts}
        return found | agent.blank_memory(2)

    def output_names(self) -> list[str]:
        names = [part.name for part in self.actions.parts] + [keyed("risk", key) for key in self.keys]
        names += [f"next_{name}" for name in self.entries]
        return names if self.familiar is None else [*names, "unfamiliar"]

    def forward(self, arrays: list[Tensor]) -> tuple[Tensor, ...]:
        agent = self.agent
        given = dict(zip(self.input_names, arrays, strict=True))
        observations = _side_by_side([given[leaf.name].to(agent.inputs.dtype) for leaf in agent.spaces.leaves])
        signals = Signals(observations, given.get("mask"))
        if agent.feedback:
            signals = signals._replace(costs=torch.stack([given[keyed("cost", key)] for key in self.keys], -1))
        if agent.baseline:
            suggested = [given[_suggested(part)] for part in self.actions.parts]
            signals = signals._replace(suggestions=self._suggestions(suggested))
        discrete, continuous, risks, memory = agent(signals, Memory({name: given[name] for name in self.entries}))
        if signals.masks is not None:  # a model cannot raise an error
            risks = risks.where(signals.masks.any(-1, keepdim=True), torch.nan)
        commands = map(torch.clone, suggested) if agent.defers else self._commands(discrete, continuous)
        flags = [] if self.familiar is None else [unfamiliar(observations, self.familiar)]
        return *commands, *risks.unbind(-1), *memory.values(), *flags

    def _suggestions(self, arrays: list[Tensor]) -> Tensor:
        """As `Actions.parse` does, but that a listed action is the nearest one."""
        pairs = list(zip(self.actions.parts, arrays, strict=True))
        found = [torch.zeros(arrays[0].shape[0], 1)]
        if listed := [array.float() for part, array in pairs if not part.free]:
            distances = (_side_by_side(listed)[:, None] - self.table.float()).abs().sum(-1)
            found = [distances.argmin(-1, keepdim=True).float()]
        if free := [array.double() for part, array in pairs if part.free]:
            low, high = self.limits
            shares = (_side_by_side(free) - low) / (high - low).where(high > low, 1.0)
            found.append((2 * shares.clamp(0, 1) - 1).float())
        return torch.cat(found, -1)

    def _commands(self, discrete: Tensor, continuous: Tensor) -> Iterator[Tensor]:
        """As `Actions.command` does."""
        for part, columns in zip(self.actions.parts, self.actions.columns, strict=True):
            if part.free:
                low, high = self.limits[:, columns]
                values = (low + (high - low) * (0.5 + 0.5 * continuous[:, columns])).minimum(high)
                values = values if part.dtype.startswith("float") else values.round()
            else:
                values = self.table[:, columns][discrete]
            yield values.to(getattr(torch, part.dtype)).reshape(-1, *part.shape)


def _zeros(shape: tuple[int, ...], dtype: str) -> Tensor:
    return torch.from_numpy(np.zeros((2, *shape), dtype))


def _suggested(part: Part) -> str:
    """The input that holds the baseline's own `part` of the action."""
    return part.name.replace("action", "baseline", 1)


def _side_by_side(arrays: list[Tensor]) -> Tensor:
    return torch.cat([array[:, None] if array.ndim == 1 else array.flatten(1) for array in arrays], -1)


def instructions(agent: Agent) -> list[str]:
    """What a deployment has to give the model besides the observation and any mask, in sentences."""
    lines = []
    if agent.baseline:
        names = ", ".join(f"`{_suggested(part)}`" for part in agent.spaces.actions.parts)
        lines.append(
            f"At each step, run {agent.baseline.name} on the same observation, and give its action as {names}."
        )
        if agent.defers:
            lines.append("The model passes that action on unchanged, since the run ships the baseline's behaviour.")
    if agent.feedback:
        names = ", ".join(f"`{keyed('cost', key)}`" for key in agent.constraints or (SOLE,))
        lines.append(f"Give the last step's cost as {names}, and 0 at an episode's first step.")
    for name in agent.blank_memory(0):
        lines.append(f"Give zeros as `{name}` at an episode's first step, and then the last `next_{name}`.")
    return lines
