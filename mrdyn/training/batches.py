"""Stack the examples of a step that share a readout, so that a GPU solves them together."""

import torch

from mrdyn.physics.devices import sizes_for
from mrdyn.training.examples import Example

_READOUT_KEYS = {"k": 2, "times": 1, "fov": 1, "echo_time": 0}  # with their axes if all frames share them
_OPERATOR_MAPS = ("coil_maps", "mask", "prior_field_map")
# How many axes an entry has after those of the examples and the frames. Images and k-space have two.
_OWN_AXES = {"coil_maps": 3, "context": 3, "subject": 0, "scan": 0, "slice": 0, "frame": 0}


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


def flattened(stack: Example) -> Example:
    """A stack with one leading axis, the batch, in place of the two.

    The operator's maps have none if the stack holds one example, so that its frames share their set-up.
    """
    examples, frames = stack["kspace"].shape[:2]
    flat = {}
    for name, values in stack.items():
        if name in _READOUT_KEYS:
            has_frames = values.ndim > _READOUT_KEYS[name]
            flat[name] = torch.cat([values] * examples) if has_frames else values
        elif name in _OPERATOR_MAPS and values.shape[:2] == (1, 1):
            flat[name] = values[0, 0]
        else:
            flat[name] = values.expand(examples, frames, *values.shape[2:]).flatten(0, 1)
    return flat


def _stack(examples: list[Example]) -> Example:
    stack = {name: examples[0][name] for name in _READOUT_KEYS}
    for name in examples[0].keys() - stack.keys():
        values = torch.stack([example[name] for example in examples])
        missing_axes = (None,) * (2 + _OWN_AXES.get(name, 2) - values.ndim)
        stack[name] = values[:, *missing_axes]
    return stack
