"""What operators on one trajectory share: NUFFT plans and time segmentations."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from mrdyn.physics.nufft import Nufft, choose_backend, plan_nufft
from mrdyn.physics.segmentation import Rectangle, Segmentation, segment
from mrdyn.sampling.grid import Grid

_Value = TypeVar("_Value")
_KEPT = 12


class Sampler:
    """A frozen copy of a trajectory, at one precision and tolerance.

    Args:
        grid: the image grid.
        k: `(samples, dims)` in cycles/m.
        times: `(samples,)` in s.
        dtype: complex dtype of images and k-space.
        tolerance: relative error allowed to the whole operator.
        backend: NUFFT library.
    """

    def __init__(
        self, grid: Grid, k: Tensor, times: Tensor, dtype: torch.dtype, tolerance: float, backend: str
    ) -> None:
        self.grid, self.dtype, self.tolerance, self.backend = grid, dtype, tolerance, backend
        self.k = k.detach().to(torch.float64, copy=True)
        self.times = times.detach().to(torch.float64, copy=True)
        self.omega = 2 * math.pi * self.k * self.k.new_tensor(grid.voxel_size)
        # A NUFFT's tolerance is its typical error; a voxel in a corner errs about four times as much.
        self.nufft_tolerance = max(tolerance / 5, 2e-6 if dtype == torch.complex64 else 1e-13)
        self.device = k.device
        # Temporaries should stay in a CPU's cache, but be large enough to fill a GPU.
        self.workspace = 2**23 if self.device.type == "cpu" else 2**28
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def backend_for(self, shape: tuple[int, ...], transforms: int) -> str:
        """The NUFFT library for this many transforms at a time."""
        return choose_backend(shape, self.omega, self.dtype, self.nufft_tolerance, transforms, self.backend)

    def nufft(self, backend: str, shape: tuple[int, ...]) -> Nufft:
        """The transform of arrays of `shape` with the grid's voxel size."""
        return self._keep(
            (backend, shape), lambda: plan_nufft(shape, self.omega, self.dtype, self.nufft_tolerance, backend)
        )

    def segmentation(self, rectangle: Rectangle) -> Segmentation:
        """The time segmentation for rates within `rectangle`."""
        return self._keep(rectangle, lambda: segment(self.times, rectangle, self.tolerance))

    def _keep(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        if key not in self._kept:
            self._kept[key] = make()
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]
