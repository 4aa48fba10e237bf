"""A 3D readout that repeats one 2D path in many planes, as a stack of spirals or of stars does.

Along the stack the transform is an exact small DFT, so only the planes need a NUFFT: a sample then touches a square
of grid points and not a cube, and the third axis needs no oversampling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.nufft.backends import Nufft


class Planes(NamedTuple):
    """The planes of a stack, which are perpendicular to image `axis`.

    Attributes:
        axis: 0, 1 or 2.
        heights: the planes' k-space positions along that axis, `(planes,)` in radians a voxel.
        samples: the indices of each plane's samples, `(planes, length)`.
    """

    axis: int
    heights: Tensor
    samples: Tensor

    def across(self, values: tuple) -> tuple:
        """Given one value for each of the three axes, return those of the two in-plane axes."""
        return values[: self.axis] + values[self.axis + 1 :]


def as_planes(omega: Tensor, shape: tuple[int, ...], tolerance: float) -> Planes | None:
    """Split a 3D trajectory into planes that repeat one path, or return None if it is no such stack.

    `omega` is `(samples, dims)` in radians a voxel. Taking it for a stack may change no phase by more than `tolerance`.
    """
    if len(shape) != 3:
        return None
    slack = tolerance / max(shape)
    for axis in reversed(range(3)):
        heights, order = omega[:, axis].sort(stable=True)
        count = 1 + int((heights.diff() > slack).sum())
        # A stack has at most two planes a voxel, all of one length, and more than one sample in each.
        if count > 2 * shape[axis] or len(order) % count or len(order) == count:
            continue
        samples = order.reshape(count, -1).sort(1).values
        points = omega[samples]
        ideal = points[:1].repeat(count, 1, 1)
        ideal[..., axis] = points[:, :1, axis]
        if (points - ideal).abs().max() <= slack:
            return Planes(axis, points[:, 0, axis], samples)
    return None


class StackedNufft:
    """A `Nufft` made of a DFT along the stack and the 2D transform `plane` within each plane."""

    def __init__(self, shape: tuple[int, ...], planes: Planes, plane: Nufft, dtype: torch.dtype) -> None:
        self.axis = 1 + planes.axis  # images have a leading axis that counts them
        self.plane = plane
        size = shape[planes.axis]
        positions = torch.arange(size, device=planes.heights.device) - size // 2
        self.dft = torch.exp(-1j * planes.heights[:, None] * positions).to(dtype)
        self.samples = planes.samples
        self.places = planes.samples.flatten().argsort()  # restores the order of acquisition

    def arrange(self, kspace: Tensor) -> Tensor:
        return kspace

    def forward(self, images: Tensor) -> Tensor:
        stacked = images.movedim(self.axis, 1)
        hybrid = (self.dft @ stacked.flatten(2)).reshape(-1, *stacked.shape[2:])
        return self.plane.forward(hybrid).reshape(len(images), -1).index_select(1, self.places)

    def adjoint(self, samples: Tensor) -> Tensor:
        hybrid = self.plane.adjoint(samples[:, self.samples].flatten(0, 1))
        stacked = self.dft.mH @ hybrid.reshape(len(samples), len(self.dft), -1)
        return stacked.unflatten(2, hybrid.shape[1:]).movedim(1, self.axis)
