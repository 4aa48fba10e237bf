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
from mrdyn.physics.memory import prepare_heap
from mrdyn.physics.nufft.backends import CartesianFft, Nufft, choose_backend, grid_cells, plan_nufft
from mrdyn.physics.nufft.gridding import GriddingNufft, choose_kernels, grid_and_taps
from mrdyn.physics.nufft.stacks import Planes, StackedNufft, as_planes
from mrdyn.physics.speeds import speeds_of
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, centre_sample, require_match

_Value = TypeVar("_Value")
_CACHE_ENTRIES = 24  # the most NUFFT plans, and the most time segmentations, that a sampler keeps
_POOLED_BYTES = 2**28  # above this size, a pool drops its least recently used samplers
_TABLE_ENTRY_BYTES = 16  # an index and a weight, for the interpolation and for its transpose
_PLANES = "planes of "  # the prefix of a backend that transforms a stack plane by plane
# For each library, the cost of one grid point that a sample touches, in units of `Speeds.stream`.
_TAP_COST = {"finufft": 1.1, "torchkbnufft": 0.2}
_PLANE_SAMPLE_COST = 4  # the handling of one sample of a stack's plane, in units of `Speeds.stream`
# The operator's tolerance over the NUFFT's. A NUFFT's tolerance is its typical error, and a voxel in a corner errs
# about four times as much.
_NUFFT_MARGIN = 5
_SMALLEST_SINGLE_TOLERANCE = 2e-6  # the smallest relative error that is asked of a NUFFT in complex64
_SMALLEST_DOUBLE_TOLERANCE = 1e-13  # the smallest relative error that is asked of a NUFFT in complex128
_SINGLE_PHASE_TOLERANCE = 5e-4  # below this relative error, a phase of some hundred cycles needs double precision


class Sampler:
    """The NUFFT plans and time segmentations of one trajectory, at one precision and tolerance.

    Args:
        grid: the image grid.
        k: `(samples, dims)` in cycles/m, float64. Further columns are the coefficients of phase terms.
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
        prepare_heap()
        self.grid = grid
        self.dtype = dtype
        self.tolerance = tolerance
        self.backend = backend
        self.k = k[:, : grid.ndim]
        self.phase_coefficients = k[:, grid.ndim :]
        self.times = times
        self.omega = 2 * math.pi * self.k * self.k.new_tensor(grid.voxel_size)  # k in radians a voxel
        smallest = _SMALLEST_SINGLE_TOLERANCE if dtype == torch.complex64 else _SMALLEST_DOUBLE_TOLERANCE
        self.nufft_tolerance = max(tolerance / _NUFFT_MARGIN, smallest)
        self.device = k.device
        self.speeds = speeds_of(k.device)
        self.duration = float(times.max() - times.min())
        self.sizes = sizes_for(self.device)
        self.phase_dtype = dtype.to_real() if tolerance >= _SINGLE_PHASE_TOLERANCE else torch.float64
        self._nuffts: OrderedDict[Hashable, Any] = OrderedDict()
        self._segmentations: OrderedDict[Hashable, Any] = OrderedDict() if twin is None else twin._segmentations

    def backend_for(self, shape: tuple[int, ...], transforms: int, budget: float = math.inf) -> str:
        """Name the backend for arrays of `shape`, `transforms` at a time.

        It is "fft" if the samples lie on the Cartesian grid, "planes of " and a plane's backend for a stack, and
        otherwise a NUFFT library. Tables that would exceed `budget` bytes are not made; finufft then runs on the host.
        """
        if self.backend == "auto" and all(map(operator.le, shape, self.grid.shape)) and self.cells is not None:
            return "fft"
        if self._stack is not None:
            planes, plane = self._stack
            return _PLANES + plane.backend_for(planes.across(shape), transforms * len(planes.heights), budget)
        chosen = choose_backend(shape, self.omega, self.dtype, self.nufft_tolerance, transforms, self.backend)
        if chosen == self.backend or chosen == "finufft":
            return chosen
        _, taps = grid_and_taps(choose_kernels(shape, len(self.times), self.dtype, self.nufft_tolerance))
        return chosen if len(self.times) * taps * _TABLE_ENTRY_BYTES <= budget else "finufft"

    @cached_property
    def echo_time(self) -> Tensor:
        """When the centre of k-space is sampled, in s."""
        return self.times.take(centre_sample(self.k, self.times))

    @cached_property
    def lines(self) -> Separable | None:
        """The trajectory as parallel lines if it is EPI or Cartesian, and otherwise None."""
        return as_separable(self.omega, self.times, self.grid, self.nufft_tolerance)

    @cached_property
    def _stack(self) -> "tuple[Planes, Sampler] | None":
        """The planes of a stack of spirals and the 2D sampler that they share, or None if this is no stack."""
        planes = as_planes(self.omega, self.grid.shape, self.nufft_tolerance) if self.backend == "auto" else None
        if planes is None:
            return None
        grid = Grid(planes.across(self.grid.shape), planes.across(self.grid.fov))
        first = planes.samples[0]
        k = torch.stack(planes.across(self.k[first].unbind(1)), 1)
        return planes, Sampler(grid, k, self.times[first], self.dtype, self.tolerance, self.backend)

    @cached_property
    def cells(self) -> Tensor | None:
        """Where each sample lies on the Cartesian grid, or None if the samples are not on it."""
        return grid_cells(self.omega, self.grid.shape, self.nufft_tolerance)

    def nufft_cost(self, shape: tuple[int, ...], transforms: int) -> float:
        """Estimate the nanoseconds for one transform of `shape`, when `transforms` are made at a time."""
        if self.backend_for(shape, transforms) == "fft":
            return 2 * self.speeds.fft * self.grid.size * math.log2(max(2, self.grid.size))
        if self._stack is not None:
            planes, plane = self._stack
            count = len(planes.heights)
            stacking = self.speeds.product * math.prod(shape)
            stacking += _PLANE_SAMPLE_COST * self.speeds.stream * len(plane.times)
            return count * (stacking + plane.nufft_cost(planes.across(shape), transforms * count))
        points, taps = grid_and_taps(choose_kernels(shape, len(self.times), self.dtype, self.nufft_tolerance))
        tap = _TAP_COST[self.backend_for(shape, transforms)] * self.speeds.stream
        return 2 * self.speeds.fft * points * math.log2(points) + tap * taps * len(self.times)

    def nufft(self, backend: str, shape: tuple[int, ...], budget: float) -> Nufft:
        """Return the NUFFT for arrays of `shape` with the grid's voxel size, by a `backend` from `backend_for`.

        Older tables are dropped while all together exceed `budget` bytes.
        """
        if backend == "fft" and self.cells is not None:
            return CartesianFft(shape, self.omega, self.cells, self.grid.shape, self.dtype)
        if backend.startswith(_PLANES) and self._stack is not None:
            planes, plane = self._stack
            inner = plane.nufft(backend.removeprefix(_PLANES), planes.across(shape), budget)
            return StackedNufft(shape, planes, inner, self.dtype)
        plan = partial(plan_nufft, shape, self.omega, self.dtype, self.nufft_tolerance, backend)
        nufft = _cached(self._nuffts, (backend, shape), plan)
        while len(self._nuffts) > 1 and self._table_bytes > budget:
            self._nuffts.popitem(last=False)
        return nufft

    @property
    def _table_bytes(self) -> int:
        return sum(nufft.nbytes for nufft in self._nuffts.values() if isinstance(nufft, GriddingNufft))

    def segmentation(self, rectangle: Rectangle, lines: Separable | None = None) -> Segmentation:
        """Return the time segmentation for rates within `rectangle`.

        It spans the whole readout or, if `lines` is given, the times within one line.
        """
        times, duration = (self.times, self.duration) if lines is None else (lines.offsets, lines.duration)
        # One fit serves all ranges of off-resonance of the same width, since a shift in frequency is only a phase.
        centre = (rectangle.angular_high + rectangle.angular_low) / 2
        half_width = (rectangle.angular_high - rectangle.angular_low) / 2
        centred = Rectangle(rectangle.decay_low, rectangle.decay_high, -half_width, half_width)
        bounds = centred.widened(self.sizes.segmentation_step, duration)
        fit = partial(segment, times, bounds, self.tolerance * self.sizes.segmentation_accuracy)
        nodes, weights = _cached(self._segmentations, (bounds, len(times)), fit)
        if centre:
            weights = weights * torch.exp(-1j * centre * times) * torch.exp(1j * centre * nodes)[:, None]
        return Segmentation(nodes, weights)

    def offset_segmentation(self, pairs: Rectangle, offsets: Rectangle) -> Segmentation:
        """Return a segmentation for rates within `offsets`, whose sample times are the nodes of that for `pairs`."""
        nodes = self.segmentation(pairs).nodes
        return _cached(self._segmentations, (pairs, offsets), lambda: segment(nodes, offsets, self.tolerance))

    @property
    def nbytes(self) -> int:
        """Roughly the bytes that the trajectory, its NUFFT tables and its segmentations hold."""
        weights = sum(part.weights.nbytes for part in self._segmentations.values())
        return 3 * self.k.nbytes + self.phase_coefficients.nbytes + self._table_bytes + weights


# Samplers by grid, settings, device and trajectory, from the least to the most recently used.
Pool = OrderedDict[Hashable, Sampler]


class Samplers:
    """A copy of `k` and `times`, with a `Sampler` for each distinct trajectory along their leading axes.

    Samplers that `pool` already holds are taken from it, and new ones are added to it. `settings` is the dtype, the
    tolerance and the backend.

    Attributes:
        leading: the shape of the axes along which the trajectory may differ.
        distinct: the samplers.
        numbers: for each entry of the leading axes in turn, the index of its sampler in `distinct`.
    """

    def __init__(
        self, grid: Grid, k: Tensor, times: Tensor, settings: tuple[torch.dtype, float, str], pool: Pool
    ) -> None:
        self.grid = grid
        self.settings = settings
        self.k = k.detach().to(torch.float64, copy=True)
        self.times = times.detach().to(torch.float64, copy=True)
        self.leading = broadcast_leading(k=k.shape[:-2], times=times.shape[:-1])
        all_k = self.k.expand(*self.leading, -1, -1).reshape(-1, *k.shape[-2:])
        all_times = self.times.expand(*self.leading, -1).reshape(len(all_k), -1)
        found: dict[Hashable, int] = {}
        by_times: dict[bytes, Sampler] = {}
        self.distinct: list[Sampler] = []
        self.numbers: list[int] = []
        on_host = torch.cat([all_k, all_times[..., None]], 2).cpu()
        is_checked = False
        for row, values in enumerate(on_host.numpy()):
            k_hash = hashlib.sha256(values[:, :-1].tobytes()).digest()
            times_hash = hashlib.sha256(values[:, -1].tobytes()).digest()
            key = grid, settings, k.device, k_hash, times_hash
            if key not in found:
                if key not in pool:
                    if not is_checked:
                        require_match(grid, Trajectory(on_host[..., : grid.ndim], on_host[..., -1]))
                        is_checked = True
                    pool[key] = Sampler(grid, all_k[row], all_times[row], *settings, by_times.get(times_hash))
                pool.move_to_end(key)
                found[key] = len(self.distinct)
                by_times[times_hash] = pool[key]
                self.distinct.append(pool[key])
            self.numbers.append(found[key])
        held = sum(sampler.nbytes for sampler in pool.values())
        while held > _POOLED_BYTES and len(pool) > len(found):
            held -= pool.popitem(last=False)[1].nbytes


def _cached(kept: OrderedDict[Hashable, Any], key: Hashable, make: Callable[[], _Value]) -> _Value:
    """Return the entry for `key`, made if it is missing. The least recently used entry gives way to a new one."""
    if key not in kept:
        kept[key] = make()
        if len(kept) > _CACHE_ENTRIES:
            kept.popitem(last=False)
    kept.move_to_end(key)
    return kept[key]
