"""A policy as one ONNX file."""

import json
from pathlib import Path
from typing import Any

from rsq.errors import InputError
from rsq.policy.agent import Agent
from rsq.policy.deployed import Deployed, instructions
from rsq.policy.tracing import OPSETS, to_onnx
from rsq.runs.storage import replacing


def export_onnx(agent: Agent, verdict: dict[str, Any], out: Path, opset: int = OPSETS[0]) -> None:
    """Write a model with an input for each array of the observation, and outputs for the action's and the risk."""
    if opset not in OPSETS:
        raise InputError(f"--opset should be from {OPSETS[0]} to {OPSETS[-1]}, not {opset}.")
    deployed = Deployed(agent)
    try:
        model = to_onnx(deployed, deployed.examples(), deployed.output_names(), opset)
    except Exception as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise InputError(
            f"The policy cannot be exported: {cause}. Write your own features, network, loss or estimator in torch "
            "operations, with no branch on a tensor's value. Some operations need a higher --opset."
        ) from error
    metadata = {
        "action_repeat": str(agent.action_repeat),
        "verdict": json.dumps(verdict),
        "instructions": " ".join(instructions(agent)),
    }
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=value)
    with replacing(out) as file:
        file.write(model.SerializeToString())
