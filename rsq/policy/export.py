"""A policy as one ONNX file."""

import contextlib
import importlib.util
import io
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from rsq.errors import InputError
from rsq.policy.agent import Agent
from rsq.storage import replacing


class _Deployed(nn.Module):
    """From the arrays of raw observations, each [batch, ...], to the actions that `env.step` takes and their risk."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.agent, self.actions = agent, nn.Buffer(torch.from_numpy(agent.spaces.actions))

    def forward(self, arrays: list[Tensor]) -> tuple[Tensor, ...]:
        """A policy with a history takes it as one more array, and gives the next."""
        leaves, history = (arrays[:-1], arrays[-1]) if self.agent.inputs.depth else (arrays, None)
        readings = torch.cat([leaf.to(self.agent.inputs.dtype).reshape(leaf.shape[0], -1) for leaf in leaves], -1)
        index, risk, following = self.agent(readings, history)
        return (self.actions[index], risk) if history is None else (self.actions[index], risk, following)


def export_onnx(agent: Agent, out: Path) -> None:
    """Write a model with one input for each array of the observation, and the outputs `action` and `risk`."""
    if not importlib.util.find_spec("onnxscript"):
        raise InputError("Exporting needs ONNX. Install it with: pip install onnx onnxscript onnxruntime")
    leaves, remembers = agent.spaces.leaves, bool(agent.inputs.depth)
    examples = [torch.from_numpy(np.zeros((2, *leaf.shape), leaf.dtype)) for leaf in leaves]
    examples += [agent.inputs.no_history(2)] * remembers
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            program = torch.onnx.export(
                _Deployed(agent).eval(),
                (examples,),
                input_names=[leaf.name for leaf in leaves] + ["history"] * remembers,
                output_names=["action", "risk"] + ["next_history"] * remembers,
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
    with replacing(out) as file:
        file.write(model.SerializeToString())
