"""Stack the examples of a step that share a readout, so that a GPU solves them together."""

import torch

from mrdyn.physics.devices import sizes_for
from mrdyn.training.examples import Example

_READOUT_KEYS = ("k", "times", "fov", "echo_time")


def stacked(batch: list[Example]) -> list[Example]:
    """Merge the examples of `batch` that have the same shapes and the same readout into stacks.

    A stack holds its readout once. Every other entry has the leading axes `(examples, frames)`, with one frame if all
    frames share the entry. A stack holds at most the device's group size, which on a CPU is one example.
    """
    by_shapes: dict[object, list[Example]] = {}
    for place, example in enumerate(batch):
        shapes = frozenset((name, values.shape, values.dtype) for name, values in example.items())
        group = place // sizes_for(example["mask"].device).slices_per_group
        by_shapes.setdefault((group, shapes), []).append(example)
    stacks = []
    for remaining in by_shapes.values():
        while remaining:
            readouts = torch.stack(
                [torch.cat([example[name].flatten() for name in _READOUT_KEYS]) for example in remaining]
            )
            is_alike = [True, *(readouts[1:] == readouts[0]).all(1).tolist()]
            stacks.append(_stack([example for example, alike in zip(remaining, is_alike) if alike]))
            remaining = [example for example, alike in zip(remaining, is_alike) if not alike]
    return stacks


def _stack(examples: list[Example]) -> Example:
    stack = {name: examples[0][name] for name in _READOUT_KEYS}
    for name in examples[0].keys() - stack.keys():
        values = torch.stack([example[name] for example in examples])
        # Coil maps are (examples, frames, coils, nx, ny); images and k-space have one axis fewer.
        ndim = 5 if name == "coil_maps" else 4
        missing_axes = (None,) * (ndim - values.ndim)
        stack[name] = values[:, *missing_axes]
    return stack
