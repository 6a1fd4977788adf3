"""What a policy keeps from one decision to the next."""

from typing import Any

from torch import Tensor


class Memory(dict[str, Tensor]):
    """Named tensors [batch, ...], which are zero as an episode starts. `Agent.remember` alone advances them.

    Each is also an input of the ONNX model, whose output `next_NAME` follows it.
    """

    def of(self, rows: Any) -> "Memory":
        return Memory({name: entry[rows] for name, entry in self.items()})

    def write(self, rows: Any, later: "Memory") -> None:
        for name, entry in self.items():
            entry[rows] = later[name]

    def forget(self, rows: Any) -> None:
        for entry in self.values():
            entry[rows] = 0
