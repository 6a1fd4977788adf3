"""A policy as one ONNX file."""

import contextlib
import importlib.util
import io
import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rsq.errors import InputError
from rsq.policy.agent import Agent
from rsq.policy.memory import Memory
from rsq.runs.storage import replacing


class _Deployed(nn.Module):
    """From the arrays of raw observations, each [batch, ...], to the arrays that `env.step` takes and their risk."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.agent = agent
        self.actions = agent.spaces.actions
        self.masked = bool(agent.masked)
        self.entries = list(agent.inputs.blank_memory(0))
        self.table, self.limits = (nn.Buffer(torch.tensor(each)) for each in (self.actions.table, self.actions.limits))

    def forward(self, arrays: list[Tensor]) -> tuple[Tensor, ...]:
        """The `arrays` are the observation's, then any mask, and then the entries of the memory."""
        agent, given = self.agent, iter(arrays)
        leaves = [next(given) for _ in agent.spaces.leaves]
        masks = next(given) if self.masked else None
        memory = Memory(zip(self.entries, given, strict=True))
        observations = torch.cat([leaf.to(agent.inputs.dtype).reshape(leaf.shape[0], -1) for leaf in leaves], -1)
        discrete, continuous, risks, memory = agent(observations, memory, masks=masks)
        if masks is not None:  # a model cannot raise an error
            risks = risks.where(masks.any(-1, keepdim=True), torch.nan)
        return *self._commands(discrete, continuous), *risks.unbind(-1), *memory.values()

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


def export_onnx(agent: Agent, verdict: dict[str, Any], out: Path) -> None:
    """Write a model with an input for each array of the observation, and outputs for the action's and the risk."""
    if not importlib.util.find_spec("onnxscript"):
        raise InputError("Exporting needs ONNX. Install it with: pip install onnx onnxscript onnxruntime")
    actions = agent.spaces.actions
    memory = agent.inputs.blank_memory(2)
    examples = {leaf.name: torch.from_numpy(np.zeros((2, *leaf.shape), leaf.dtype)) for leaf in agent.spaces.leaves}
    if agent.masked:
        examples["mask"] = torch.ones(2, len(actions), dtype=torch.bool)
    examples |= memory
    risks = [f"risk.{key}" for key in agent.constraints] or ["risk"]
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            program = torch.onnx.export(
                _Deployed(agent).eval(),
                ([*examples.values()],),
                input_names=list(examples),
                output_names=[part.name for part in actions.parts] + risks + [f"next_{name}" for name in memory],
                dynamic_shapes=([{0: "batch"} for _ in examples],),
                optimize=False,  # it drops the addition of any constant that is close to zero
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(
            f"The policy cannot be exported: {cause}. Write your own features, network, loss or estimator in torch "
            "operations, with no branch on a tensor's value."
        ) from error
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of this machine
    model.metadata_props.add(key="action_repeat", value=str(agent.action_repeat))
    model.metadata_props.add(key="verdict", value=json.dumps(verdict))
    with replacing(out) as file:
        file.write(model.SerializeToString())
