"""From a torch module to an ONNX model."""

import io
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rsq.system.exporting import EXPORTING

OPSETS = range(13, 21)  # the first suits old runtimes
READS_A_VALUE = {Tensor.__bool__, Tensor.__float__, Tensor.__int__, Tensor.item, Tensor.numpy, Tensor.tolist}


def to_onnx(module: nn.Module, examples: dict[str, Tensor], outputs: Sequence[str], opset: int) -> Any:
    """The model of a `module` that takes a list of arrays like the `examples`, for a batch of any size.

    It is traced by the TorchScript exporter, since the newer one writes no opset below 18. A trace would silently
    keep to one side of a branch, or to one batch size, so both are checked.
    """
    import onnx  # here, since training never needs it

    larger = {name: torch.cat([each, each[:1]]) for name, each in examples.items()}
    written = io.BytesIO()
    token = EXPORTING.set(True)
    try:
        with torch.no_grad(), _NoBranches():
            expected = module.eval()([*larger.values()])
        with warnings.catch_warnings(action="ignore"):
            torch.onnx.export(
                module,
                ([*examples.values()],),
                written,  # type: ignore[arg-type]
                dynamo=False,
                opset_version=opset,
                input_names=list(examples),
                output_names=outputs,
                dynamic_axes={name: {0: "batch"} for name in (*examples, *outputs)},
            )
    finally:
        EXPORTING.reset(token)
    with tempfile.TemporaryDirectory() as folder:
        session = session_of(written.getvalue(), path := str(Path(folder, "model.onnx")))
        model = onnx.load(path)
    for unused in [each for each in model.opset_import if each.domain]:
        model.opset_import.remove(unused)
    used = {each.name for each in session.get_inputs()}
    found = session.run(None, {name: each.numpy() for name, each in larger.items() if name in used})
    if [each.shape for each in found] != [each.shape for each in expected]:
        raise ValueError("it depends on the size of the batch")
    return model


class _NoBranches(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in READS_A_VALUE:
            raise ValueError(f"it reads a tensor's value, by {function.__name__}")
        return function(*args, **kwargs or {})


def session_of(model: bytes, simplified_to: str = "", batch: int | None = None) -> Any:
    """On one core. Its optimiser folds constants and merges repeats, and at this level keeps to standard operators.

    With a `batch` of a fixed size, it folds the arithmetic of shapes too.
    """
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = simplified_to
    if batch:
        options.add_free_dimension_override_by_name("batch", batch)
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # a failure is raised, and need not be printed too
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
