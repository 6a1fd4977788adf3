"""The replay buffer, and the multi-step transitions that it holds."""

from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import LazyTensorStorage, MultiStep, TensorDictReplayBuffer

from rsq.errors import InputError
from rsq.policy.inputs import Inputs
from rsq.system.cpu import free_memory

ANY_WEIGHT = -1.0
STATE = ("observation", "mask", "suggestion")  # the entries that are stored. An allowance and a time are drawn anew
OTHER_BYTES = 37  # of a transition: its discrete action, weight, costs, discount and flag


def transitions(rollout: TensorDictBase, discount: float, multistep: int, one_step: Tensor | None = None) -> TensorDict:
    """Turn a `rollout` [copies, steps] into transitions [copies × steps] of up to `multistep` decisions.

    A sum stops at the end of an episode or of the rollout, and before an exploratory action, whose costs the greedy
    policy would not have paid. `discount` in the result is what the next observation's cost-to-go is worth.

    A longer sum holds only for the `weight` that chose its later actions, and one decision holds for ANY_WEIGHT. Those
    marked in `one_step` [copies, steps] are cut to one, so that every weight learns from every other's episodes.
    """
    after = rollout["next"]
    copies, steps = rollout.shape
    own = torch.cat([after["reward"], after["cost"]], -1)
    length = torch.ones(copies, steps, dtype=torch.int64)
    summed = own
    if multistep > 1 and discount:  # TorchRL refuses a discount of zero
        cut = after["done"] | (rollout["action"] != rollout["greedy"]).roll(-1, 1)[..., None]
        sums = MultiStep(discount, multistep)(TensorDict({"next": {"reward": own, "done": cut}}, [copies, steps]))
        length = sums["steps_to_next_obs"]
        summed = sums["next", "reward"]
    if one_step is not None:
        length = length.masked_fill(one_step, 1)
        summed = summed.where(~one_step[..., None], own)
    rows = torch.arange(copies)[:, None]
    last = torch.arange(steps) + length - 1
    columns = {
        "action": rollout["action"],
        "weight": rollout["weight"].masked_fill(length[..., None] == 1, ANY_WEIGHT),
        "stage_cost": -summed[..., 0],  # the one place where reward becomes cost
        "violation_cost": summed[..., 1:],
        "terminated": after["terminated"][rows, last, 0],
        "discount": discount ** length.double(),
    }
    columns |= {"continuous": rollout["continuous"]} if "continuous" in rollout else {}
    columns |= {"length": after["elapsed"]} if "elapsed" in after else {}
    for name in (name for name in STATE if name in after):
        columns |= {name: rollout[name], f"next_{name}": after[name][rows, last]}
    return TensorDict({name: column.flatten(0, 1) for name, column in columns.items()}, [copies * steps])


def costs_of(held: TensorDictBase) -> Tensor:
    """[transitions, costs]: the stage cost, and then each violation cost."""
    return torch.cat([held["stage_cost"][:, None], held["violation_cost"]], -1)


class Replay:
    """The latest `capacity` transitions, sampled uniformly. An observation's pixels are held apart, as uint8."""

    def __init__(self, capacity: int, sampled: int, inputs: Inputs, masks: int) -> None:
        """Refuses what the machine cannot hold, when `sampled` at a time become `inputs`. A mask has `masks` flags."""
        self.inputs, self.masks = inputs, masks
        observation_bytes = (inputs.stored - inputs.pixels) * inputs.dtype.itemsize + inputs.pixels + masks
        stored = 2 * observation_bytes + 4 * inputs.action_dimensions + OTHER_BYTES
        # A checkpoint may copy the buffer, and a sample passes through a few copies on its way to the network.
        needed = 2 * capacity * stored + 2 * sampled * (stored + 8 * inputs.size)
        if needed > (available := free_memory()):
            raise InputError(
                f"train.buffer: a replay buffer of {capacity:,} transitions needs {needed / 2**30:,.1f} GiB of memory, "
                f"and {available / 2**30:,.1f} GiB is available. Lower train.buffer or train.batch."
            )
        self.generator = torch.Generator()
        self.buffer = TensorDictReplayBuffer(storage=LazyTensorStorage(capacity), generator=self.generator)

    def extend(self, new: TensorDictBase) -> None:
        new = new.clone(False)
        for which in ("", "next_") if self.inputs.pixels else ():
            new[f"{which}pixels"], new[f"{which}observation"] = self.inputs.split(new[f"{which}observation"])
        self.buffer.extend(new)

    def sample(self, count: int, seed: int) -> TensorDictBase:
        self.generator.manual_seed(seed)
        rows, _ = self.buffer.sampler.sample(self.buffer.storage, count)
        # The buffer's own `sample` copies number by number, which adds 3 ms to a paper recipe's round of 50.
        return self.buffer.storage[:].apply(lambda column: column.index_select(0, rows), batch_size=[count])

    def spread(self, most: int) -> TensorDictBase:
        """Up to `most` transitions, evenly spaced."""
        storage = self.buffer.storage
        return storage[:][:: len(storage) // most + 1]

    def state_dict(self) -> dict[str, Any]:
        storage = self.buffer.storage
        held = storage[:].exclude("index")
        full = len(storage) == storage.max_size  # torch would save a slice with all the memory around it
        return {"held": (held if full else held.clone()).to_dict(), "writer": dict(self.buffer.writer.state_dict())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        held = TensorDict(state["held"], [len(state["held"]["action"])])
        if self.masks and "mask" not in held:  # an earlier format ignored them
            held["mask"] = held["next_mask"] = torch.ones(len(held), self.masks, dtype=torch.bool)
        self.buffer.extend(held)
        self.buffer.writer.load_state_dict(state["writer"])
