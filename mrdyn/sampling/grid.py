"""The voxel grid of an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.sampling.read_only import ReadOnly


@dataclass(init=False, unsafe_hash=True)
class Grid(ReadOnly):
    """A 2D or 3D voxel grid. Along an axis of n voxels, r = (index - n // 2) * fov / n.

    Attributes:
        shape: voxels along each axis.
        fov: field of view along each axis, in m.
    """

    shape: tuple[int, ...]
    fov: tuple[float, ...]

    def __init__(self, shape: Sequence[int], fov: Sequence[float]) -> None:
        if not hasattr(shape, "__len__") or not hasattr(fov, "__len__") or len(shape) != len(fov):
            raise InputError(f"The grid has shape {shape} and fov {fov}; give both for each axis.")
        if len(shape) not in (2, 3) or any(size < 1 or size != int(size) for size in shape):
            raise InputError(f"The grid's shape is {tuple(shape)}; give two or three whole numbers above 0.")
        if not all(0 < length <= 5 for length in fov):
            raise InputError(f"The grid's fov is {tuple(fov)}; give lengths above 0 in metres, not in mm.")
        self.shape = tuple(int(size) for size in shape)
        self.fov = tuple(float(length) for length in fov)

    @property
    def ndim(self) -> int:
        """Number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """Number of voxels."""
        return math.prod(self.shape)

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """Edge lengths of a voxel, in m."""
        return tuple(length / size for length, size in zip(self.fov, self.shape))

    def coordinates(self, *, device: torch.device | str | None = None, dtype: torch.dtype = torch.float64) -> Tensor:
        """Voxel centres in m, `(*shape, ndim)`."""
        axes = [
            (torch.arange(size, device=device, dtype=dtype) - size // 2) * step
            for size, step in zip(self.shape, self.voxel_size)
        ]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def image_axes(ndim: int) -> tuple[int, ...]:
    """The last `ndim` axes, for reductions and FFTs."""
    return tuple(range(-ndim, 0))


def per_frame(values: Tensor, ndim: int) -> Tensor:
    """Append `ndim` axes of length 1, so that one number a frame broadcasts against images."""
    return values.reshape(values.shape + (1,) * ndim)
