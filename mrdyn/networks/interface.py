"""How mrdyn calls a network, whoever wrote it.

A field-map network is called as `network(inputs)`, and a reconstruction network as `network(kspace, physics)`.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mrdyn.checks import InputError, one_line
from mrdyn.physics.linear_operator import LinearOperator
from mrdyn.torch_compat import uncompiled

INPUTS = 5  # channels for each image that a field-map network is given


class Context(NamedTuple):
    """What a field-map network sees beside its own frame. It asks for that by attributes of these names.

    Attributes:
        neighbouring_slices: how many on each side.
        earlier_frames: how many, of its own slice.
    """

    neighbouring_slices: int = 0
    earlier_frames: int = 0

    @staticmethod
    def of(network: object) -> "Context":
        """The context that `network` asks for."""
        counts = [getattr(network, name, 0) for name in Context._fields]
        if not all(isinstance(count, int) and count >= 0 for count in counts):
            raise InputError(f"neighbouring_slices and earlier_frames are {counts}; give whole numbers from 0 up.")
        return Context(*counts)

    @property
    def offsets(self) -> list[tuple[int, int]]:
        """The slice and the frame of each further image, counted from the network's own, in the channels' order."""
        slices = [step for step in range(-self.neighbouring_slices, self.neighbouring_slices + 1) if step]
        return [(step, 0) for step in slices] + [(0, -step) for step in range(1, self.earlier_frames + 1)]

    @property
    def channels(self) -> int:
        """Of the network's input."""
        return INPUTS * (1 + len(self.offsets))


def reconstructs(network: Callable[..., Tensor]) -> bool:
    """Whether `network` is a reconstruction network: its second argument is required, or is named `physics`."""
    parameters = _positional_parameters(network)
    return len(parameters) > 1 and (parameters[1].default is inspect.Parameter.empty or parameters[1].name == "physics")


def name_of(network: Any) -> str:
    """What messages call a network."""
    return type(uncompiled(network)).__name__


def predicted_maps(network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """Run a field-map network, and check the shape of its map, since a wrong one could broadcast."""
    given = (
        f"inputs of shape {tuple(inputs.shape)}. A field-map network gets 5 channels, and 5 more for each image that "
        "its attributes neighbouring_slices and earlier_frames ask for, at any image size"
    )
    with _explaining_misfit(network, given):
        maps = network(inputs)
    shape = (len(inputs), 1, *inputs.shape[2:])
    if not isinstance(maps, Tensor) or maps.shape != shape:
        raise InputError(f"The network returned {_described(maps)}; it must return the map, {shape}.")
    return maps


def reconstructed_images(
    network: Callable[..., Tensor], kspace: Tensor, physics: LinearOperator, **options: Tensor
) -> Tensor:
    """Run a reconstruction network on `kspace`, `(batch, coils, samples)`, and check its images."""
    given = f"k-space of shape {tuple(kspace.shape)}, (batch, coils, samples), for images of {physics.grid.shape}"
    with _explaining_misfit(network, given):
        images = network(kspace, physics, **options)
    shape = (len(kspace), *physics.grid.shape)
    if not isinstance(images, Tensor) or images.shape != shape:
        raise InputError(f"The network returned {_described(images)}; it must return the images, {shape}.")
    return images


def _positional_parameters(network: Callable[..., Tensor]) -> list[inspect.Parameter]:
    network = uncompiled(network)
    try:
        parameters = inspect.signature(network.forward if isinstance(network, nn.Module) else network).parameters
    except ValueError:  # TorchScript gives no signature
        return []
    return [part for part in parameters.values() if part.kind in (part.POSITIONAL_ONLY, part.POSITIONAL_OR_KEYWORD)]


def _described(result: object) -> str:
    return f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"


@contextmanager
def _explaining_misfit(network: object, given: str) -> Iterator[None]:
    """Turn torch's error from within a network into one that says what the network was given."""
    try:
        yield
    except (InputError, torch.OutOfMemoryError, torch.AcceleratorError):
        raise
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{name_of(network)} failed ({one_line(error)}) on {given}; make it take those.") from error
