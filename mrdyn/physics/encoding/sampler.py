"""What operators on one trajectory share: NUFFT plans and time segmentations."""

import hashlib
import math
import operator
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from mrdyn.checks import broadcast_leading
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.encoding.segmentation import Rectangle, Segmentation, segment
from mrdyn.physics.encoding.separable import Separable, as_separable
from mrdyn.physics.nufft.backends import CartesianFft, Nufft, choose_backend, grid_cells, plan_nufft
from mrdyn.physics.nufft.gridding import GriddingNufft, choose_kernels, grid_and_taps
from mrdyn.physics.nufft.stacks import Planes, StackedNufft, as_planes
from mrdyn.physics.speeds import speeds_of
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, centre_sample, require_match

_Value = TypeVar("_Value")
_KEPT, _POOLED_BYTES = 12, 2**28
_PLANES = "planes of "
_TAP = {"finufft": 1.1, "torchkbnufft": 0.2}  # a grid point that a sample touches, in entries streamed from memory


class Sampler:
    """One trajectory, at one precision and tolerance.

    Args:
        grid: the image grid.
        k: `(samples, dims)` in cycles/m, float64.
        times: `(samples,)` in s, float64.
        dtype: complex dtype of images and k-space.
        tolerance: relative error allowed to the whole operator.
        backend: NUFFT library.
        twin: a sampler with the same times, whose time segmentations are then shared.
    """

    def __init__(
        self,
        grid: Grid,
        k: Tensor,
        times: Tensor,
        dtype: torch.dtype,
        tolerance: float,
        backend: str,
        twin: "Sampler | None" = None,
    ) -> None:
        self.grid, self.dtype, self.tolerance, self.backend = grid, dtype, tolerance, backend
        self.k, self.times = k, times
        self.omega = 2 * math.pi * self.k * self.k.new_tensor(grid.voxel_size)
        # A NUFFT's tolerance is its typical error; a voxel in a corner errs about four times as much.
        self.nufft_tolerance = max(tolerance / 5, 2e-6 if dtype == torch.complex64 else 1e-13)
        self.device, self.speeds, self.duration = k.device, speeds_of(k.device), float(times.max() - times.min())
        self.sizes = sizes_for(self.device)
        self.workspace = self.sizes.workspace_bytes
        # Below this tolerance, a phase of some hundred cycles needs double precision.
        self.phase_dtype = dtype.to_real() if tolerance >= 5e-4 else torch.float64
        self._nuffts: OrderedDict[Hashable, Any] = OrderedDict()
        self._segmentations: OrderedDict[Hashable, Any] = OrderedDict() if twin is None else twin._segmentations

    def backend_for(self, shape: tuple[int, ...], transforms: int) -> str:
        """The NUFFT library for this many transforms at a time: "fft" if none is needed, or one for "planes of"."""
        if self.backend == "auto" and all(map(operator.le, shape, self.grid.shape)) and self._cells is not None:
            return "fft"
        if self._stack is not None:
            planes, plane = self._stack
            return _PLANES + plane.backend_for(planes.across(shape), transforms * len(planes.heights))
        return choose_backend(shape, self.omega, self.dtype, self.nufft_tolerance, transforms, self.backend)

    @cached_property
    def echo_time(self) -> Tensor:
        """When the centre of k-space is sampled, in s."""
        return self.times.take(centre_sample(self.k, self.times))

    @cached_property
    def lines(self) -> Separable | None:
        """The trajectory as parallel lines, if it is EPI or Cartesian."""
        return as_separable(self.omega, self.times, self.grid, self.nufft_tolerance)

    @cached_property
    def _stack(self) -> "tuple[Planes, Sampler] | None":
        """The planes of a stack of spirals, with the sampler of one."""
        planes = as_planes(self.omega, self.grid.shape, self.nufft_tolerance) if self.backend == "auto" else None
        if planes is None:
            return None
        grid, first = Grid(planes.across(self.grid.shape), planes.across(self.grid.fov)), planes.samples[0]
        k = torch.stack(planes.across(self.k[first].unbind(1)), 1)
        return planes, Sampler(grid, k, self.times[first], self.dtype, self.tolerance, self.backend)

    @cached_property
    def _cells(self) -> Tensor | None:
        return grid_cells(self.omega, self.grid.shape, self.nufft_tolerance)

    def nufft_cost(self, shape: tuple[int, ...], transforms: int) -> float:
        """Nanoseconds for each of this many transforms."""
        if self.backend_for(shape, transforms) == "fft":
            return 2 * self.speeds.fft * self.grid.size * math.log2(max(2, self.grid.size))
        if self._stack is not None:
            (planes, plane), count = self._stack, len(self._stack[0].heights)
            along = self.speeds.product * math.prod(shape) + 4 * self.speeds.stream * len(plane.times)
            return count * (along + plane.nufft_cost(planes.across(shape), transforms * count))
        points, taps = grid_and_taps(choose_kernels(shape, len(self.times), self.dtype, self.nufft_tolerance))
        tap = _TAP[self.backend_for(shape, transforms)] * self.speeds.stream
        return 2 * self.speeds.fft * points * math.log2(points) + tap * taps * len(self.times)

    def nufft(self, backend: str, shape: tuple[int, ...]) -> Nufft:
        """The transform of arrays of `shape` with the grid's voxel size."""
        if backend == "fft" and self._cells is not None:
            return CartesianFft(shape, self.omega, self._cells, self.grid.shape, self.dtype)
        if backend.startswith(_PLANES) and self._stack is not None:
            planes, plane = self._stack
            inner = plane.nufft(backend.removeprefix(_PLANES), planes.across(shape))
            return StackedNufft(shape, planes, inner, self.dtype)
        return _keep(
            self._nuffts,
            (backend, shape),
            lambda: plan_nufft(shape, self.omega, self.dtype, self.nufft_tolerance, backend),
        )

    def segmentation(self, rectangle: Rectangle, lines: Separable | None = None) -> Segmentation:
        """The time segmentation for rates within `rectangle`: of the whole readout, or within each of its `lines`."""
        times, duration = (self.times, self.duration) if lines is None else (lines.offsets, lines.duration)
        # One fit serves all ranges of frequency that are as wide, since a shift is only a phase.
        centre, half = (rectangle[3] + rectangle[2]) / 2, (rectangle[3] - rectangle[2]) / 2
        bounds = Rectangle(*rectangle[:2], -half, half).widened(self.sizes.segmentation_step, duration)
        fit = partial(segment, times, bounds, self.tolerance * self.sizes.segmentation_accuracy)
        nodes, weights = _keep(self._segmentations, (bounds, len(times)), fit)
        if centre:
            weights = weights * torch.exp(-1j * centre * times) * torch.exp(1j * centre * nodes)[:, None]
        return Segmentation(nodes, weights)

    def offset_segmentation(self, pairs: Rectangle, offsets: Rectangle) -> Segmentation:
        """For rates within `offsets`, at the nodes of the segmentation for `pairs`."""
        nodes = self.segmentation(pairs).nodes
        return _keep(self._segmentations, (pairs, offsets), lambda: segment(nodes, offsets, self.tolerance))

    @property
    def nbytes(self) -> int:
        """About what its tables and segmentations hold."""
        tables = sum(nufft.nbytes for nufft in self._nuffts.values() if isinstance(nufft, GriddingNufft))
        return 3 * self.k.nbytes + tables + sum(part.weights.nbytes for part in self._segmentations.values())


Pool = OrderedDict[Hashable, Sampler]


class Samplers:
    """A frozen copy with a `Sampler` for each distinct trajectory among the leading axes of `k` and `times`.

    Attributes:
        leading: the axes along which the trajectory may differ.
        distinct: the samplers.
        numbers: for each entry of the leading axes in turn, which of them it has.

    Those that `pool` holds are taken from it, and the others join it.
    """

    def __init__(
        self, grid: Grid, k: Tensor, times: Tensor, settings: tuple[torch.dtype, float, str], pool: Pool
    ) -> None:
        self.grid, self.settings = grid, settings
        self.k, self.times = (part.detach().to(torch.float64, copy=True) for part in (k, times))
        self.leading = broadcast_leading(k=k.shape[:-2], times=times.shape[:-1])
        ks = self.k.expand(*self.leading, -1, -1).reshape(-1, *k.shape[-2:])
        clocks = self.times.expand(*self.leading, -1).reshape(len(ks), -1)
        found: dict[Hashable, int] = {}
        by_clock: dict[bytes, Sampler] = {}
        self.distinct, self.numbers = list[Sampler](), list[int]()
        on_host, is_checked = torch.cat([ks, clocks[..., None]], 2).cpu(), False
        for row, values in enumerate(on_host.numpy()):
            path, clock = (hashlib.sha256(part.tobytes()).digest() for part in (values[:, :-1], values[:, -1]))
            key = grid, settings, k.device, path, clock
            if key not in found:
                if key not in pool:
                    if not is_checked:
                        require_match(grid, Trajectory(on_host[..., :-1], on_host[..., -1]))
                        is_checked = True
                    pool[key] = Sampler(grid, ks[row], clocks[row], *settings, by_clock.get(clock))
                pool.move_to_end(key)
                found[key], by_clock[clock] = len(self.distinct), pool[key]
                self.distinct.append(pool[key])
            self.numbers.append(found[key])
        held = sum(sampler.nbytes for sampler in pool.values())
        while held > _POOLED_BYTES and len(pool) > len(found):
            held -= pool.popitem(last=False)[1].nbytes


def _keep(kept: OrderedDict[Hashable, Any], key: Hashable, make: Callable[[], _Value]) -> _Value:
    if key not in kept:
        kept[key] = make()
        if len(kept) > _KEPT:
            kept.popitem(last=False)
    kept.move_to_end(key)
    return kept[key]
