"""Stack the examples of a step that share a readout, so that a GPU solves them together."""

import torch

from mrdyn.physics.devices import sizes_for
from mrdyn.training.examples import Example

_READOUT = ("k", "times", "fov", "echo_time")


def stacked(batch: list[Example]) -> list[Example]:
    """Each has one readout, and examples and frames as the leading axes of all else; a shared entry has one frame.

    A stack holds at most the device's group size, which on a CPU is one example.
    """
    by_shapes: dict[object, list[Example]] = {}
    for place, example in enumerate(batch):
        shapes = frozenset((name, values.shape, values.dtype) for name, values in example.items())
        group = place // sizes_for(example["mask"].device).slices_per_group
        by_shapes.setdefault((group, shapes), []).append(example)
    stacks = []
    for left in by_shapes.values():
        while left:
            readouts = torch.stack([torch.cat([example[name].flatten() for name in _READOUT]) for example in left])
            is_alike = [True, *(readouts[1:] == readouts[0]).all(1).tolist()]
            stacks.append(_stack([example for example, alike in zip(left, is_alike) if alike]))
            left = [example for example, alike in zip(left, is_alike) if not alike]
    return stacks


def _stack(examples: list[Example]) -> Example:
    stack = {name: examples[0][name] for name in _READOUT}
    for name in examples[0].keys() - stack.keys():
        values = torch.stack([example[name] for example in examples])
        stack[name] = values[:, *(None,) * (4 + (name == "coil_maps") - values.ndim)]
    return stack
