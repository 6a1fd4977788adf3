"""One decision of an agent, on NumPy arrays.

It runs in ONNX Runtime, since on a batch of one nearly all of torch's time is the overhead of each operation.
"""

import contextlib
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from rsq.policy.agent import Agent, Signals
from rsq.policy.memory import Memory
from rsq.policy.tracing import OPSETS, session_of, to_onnx

Arrays = dict[str, NDArray[Any]]
"""By the names of `Signals` and of the memory's entries."""


class Stepping(nn.Module):
    """`decide` gives the discrete action, the continuous one, and each entry of the next memory."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.agent = agent
        actions = agent.spaces.actions
        memory = agent.blank_memory(2)
        examples = {
            "observations": torch.zeros(2, agent.spaces.observation_size, dtype=agent.inputs.dtype),
            "masks": torch.ones(2, len(actions), dtype=torch.bool),
            "costs": torch.zeros(2, len(agent.weight)),
            **({"suggestions": torch.zeros(2, 1 + actions.dimensions)} if agent.baseline else {}),
            **memory,
        }
        self.names = list(examples)
        self.model = None
        with contextlib.suppress(Exception):  # a user's own part that cannot be exported runs in torch
            outputs = ["discrete", "continuous", *(f"next_{name}" for name in memory)]
            self.model = to_onnx(self, examples, outputs, OPSETS[-1]).SerializeToString()
        self._open()

    def forward(self, tensors: list[Tensor]) -> tuple[Tensor, ...]:
        signals, memory = unpacked(dict(zip(self.names, tensors, strict=True)))
        state = self.agent.perceive(signals, memory)
        discrete, continuous = self.agent.greedy(state, self.agent.point.expand(tensors[0].shape[0], -1))
        return discrete, continuous, *self.agent.remember(state, discrete, continuous).values()

    def decide(self, arrays: Arrays) -> list[NDArray[Any]]:
        if self.session:
            return self.session.run(None, {name: arrays[name] for name in self.used})
        return [each.numpy() for each in self([torch.from_numpy(arrays[name]) for name in self.names])]

    def _open(self) -> None:
        self.session = session_of(self.model, batch=1) if self.model else None
        self.used = [each.name for each in self.session.get_inputs()] if self.session else []

    def __getstate__(self) -> dict[str, Any]:
        """So that a policy can be copied."""
        return vars(self) | {"session": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._open()


def unpacked(tensors: dict[str, Tensor]) -> tuple[Signals, Memory]:
    signals = Signals(**{name: each for name, each in tensors.items() if name in Signals._fields})
    return signals, Memory({name: each for name, each in tensors.items() if name not in Signals._fields})
