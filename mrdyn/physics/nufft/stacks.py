"""A 3D readout that repeats one 2D path in many planes, as a stack of spirals or of stars does.

Along the stack the transform is an exact small DFT, so only the planes need a NUFFT: a sample then touches a square
of grid points and not a cube, and the third axis needs no oversampling.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.physics.nufft.backends import Nufft


class Planes(NamedTuple):
    """Planes across image `axis`.

    Attributes:
        axis: 0, 1 or 2.
        heights: of the planes, `(planes,)` in radians a voxel.
        samples: the indices of each plane's samples, `(planes, length)`.
    """

    axis: int
    heights: Tensor
    samples: Tensor

    def across(self, values: tuple) -> tuple:
        """The two entries of `values` that belong to the plane's own axes."""
        return values[: self.axis] + values[self.axis + 1 :]


def as_planes(omega: Tensor, shape: tuple[int, ...], tolerance: float) -> Planes | None:
    """The planes of a 3D trajectory, if no phase errs by more than `tolerance` for taking it as such."""
    slack = tolerance / max(shape)
    for axis in reversed(range(3 if len(shape) == 3 else 0)):
        heights, order = omega[:, axis].sort(stable=True)
        count = 1 + int((heights.diff() > slack).sum())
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
    """See `Nufft`; `plane` transforms one plane of `shape`."""

    def __init__(self, shape: tuple[int, ...], planes: Planes, plane: Nufft, dtype: torch.dtype) -> None:
        self.axis, self.plane, size = 1 + planes.axis, plane, shape[planes.axis]
        positions = torch.arange(size, device=planes.heights.device) - size // 2
        self.dft = torch.exp(-1j * planes.heights[:, None] * positions).to(dtype)
        self.samples, self.places = planes.samples, planes.samples.flatten().argsort()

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
