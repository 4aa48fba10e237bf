"""One small NUFFT interface over finufft, interpolation tables and the plain FFT."""

import math
import os
from typing import Any, Protocol

import finufft
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.nufft.gridding import GriddingNufft, choose_kernels, grid_and_taps
from mrdyn.sampling.grid import image_axes

BACKENDS = ("auto", "finufft", "torchkbnufft")
_MANY_TRANSFORMS = 48  # from this many transforms at a time, interpolation tables repay their set-up
_MOST_TABLE_ENTRIES = 10_000_000  # samples times kernel points; beyond this, "auto" makes no tables
_FINUFFT_ADJOINT = 1  # finufft's type 1: from non-uniform samples to a grid
_FINUFFT_FORWARD = 2  # finufft's type 2: from a grid to non-uniform samples


class Nufft(Protocol):
    """y[m] = sum over voxels of x[index] exp(-i omega[m] . (index - shape // 2)), with no scale factor."""

    def arrange(self, kspace: Tensor) -> Tensor:
        """Return `kspace`, `(..., samples)`, with the same values in the memory order that this transform works in."""

    def forward(self, images: Tensor) -> Tensor:
        """Transform images, `(count, *shape)`, to k-space, `(count, samples)`."""

    def adjoint(self, samples: Tensor) -> Tensor:
        """Apply the adjoint to k-space, `(count, samples)`, which gives `(count, *shape)`."""


def choose_backend(
    shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float, transforms: int, backend: str
) -> str:
    """Name the library to use: `backend`, or if that is "auto" the faster one for `transforms` transforms at a time."""
    if omega.device.type != "cpu":
        if backend == "finufft":
            raise InputError(f"finufft runs on the CPU only, not on {omega.device}; use backend='auto'.")
        return "torchkbnufft"
    if backend != "auto":
        return backend
    # finufft evaluates its kernel anew for each transform. Tables are several times faster in single
    # precision, once there are enough transforms to repay making them.
    if dtype != torch.complex64 or transforms < _MANY_TRANSFORMS:
        return "finufft"
    _, taps = grid_and_taps(choose_kernels(shape, len(omega), dtype, tolerance))
    return "torchkbnufft" if len(omega) * taps <= _MOST_TABLE_ENTRIES else "finufft"


def plan_nufft(shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float, backend: str) -> Nufft:
    """Plan a transform at `omega`, `(samples, dims)` in radians a voxel, for the device that holds it."""
    omega = torch.remainder(omega + math.pi, 2 * math.pi) - math.pi
    return (_Finufft if backend == "finufft" else GriddingNufft)(shape, omega, dtype, tolerance)


def grid_cells(omega: Tensor, size: tuple[int, ...], tolerance: float) -> Tensor | None:
    """Return each sample's flat index in the FFT of an array of `size`, or None if any lies off that grid."""
    lengths = omega.new_tensor(size)
    cycles = omega * lengths / (2 * math.pi)
    if (cycles - cycles.round()).abs().max() * 2 * math.pi > tolerance:
        return None
    strides = omega.new_tensor([math.prod(size[axis + 1 :]) for axis in range(len(size))])
    return (torch.remainder(cycles.round(), lengths) * strides).sum(1).long()


class CartesianFft:
    """A `Nufft` by a plain FFT, for samples that lie on a Cartesian grid.

    The image is zero-padded to `size`, which no axis of `shape` may exceed. `cells` come from `grid_cells`.
    """

    def __init__(
        self, shape: tuple[int, ...], omega: Tensor, cells: Tensor, size: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        self.cells = cells
        self.size = size
        self.axes = image_axes(len(size))
        self.inside: tuple[Any, ...] = (..., *map(slice, shape))
        self.centring = torch.exp(1j * (omega @ omega.new_tensor([length // 2 for length in shape]))).to(dtype)

    def arrange(self, kspace: Tensor) -> Tensor:
        return kspace

    def forward(self, images: Tensor) -> Tensor:
        return torch.fft.fftn(images, s=self.size, dim=self.axes).flatten(1)[:, self.cells] * self.centring

    def adjoint(self, samples: Tensor) -> Tensor:
        spectra = samples.new_zeros((len(samples), math.prod(self.size)))
        spectra.index_add_(1, self.cells, samples * self.centring.conj())
        return torch.fft.ifftn(spectra.unflatten(1, self.size), dim=self.axes, norm="forward")[self.inside]


class _Finufft:
    """A `Nufft` by finufft, on the CPU. A GPU's tensors go there and back."""

    def __init__(self, shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float) -> None:
        # Rounding the coordinates costs accuracy in proportion to the size; single precision may not do.
        rounding = 0.5 * max(shape)
        if tolerance < rounding * torch.finfo(dtype).eps:
            dtype = torch.complex128
        self.shape = shape
        self.dtype = dtype
        self.tolerance = max(tolerance, rounding * torch.finfo(dtype).eps)
        self.points = list(omega.T.to(dtype.to_real()).contiguous().cpu().numpy())
        # A small oversampled grid pays where samples are few, but its wider kernel amplifies rounding.
        small_grid_is_accurate = tolerance >= (max(1e-4, 1e-6 * rounding) if dtype == torch.complex64 else 1e-8)
        self.oversampling = 1.25 if small_grid_is_accurate and len(omega) < 1.5 * math.prod(shape) else 2.0
        self.plans: dict[tuple[int, ...], finufft.Plan] = {}

    def arrange(self, kspace: Tensor) -> Tensor:
        return kspace

    def forward(self, images: Tensor) -> Tensor:
        return self._execute(_FINUFFT_FORWARD, images, (len(self.points[0]),))

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._execute(_FINUFFT_ADJOINT, samples, self.shape)

    def _execute(self, kind: int, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        count = len(values)
        # Each process needs its own plans: a forked worker has none of its parent's threads, and would wait for ever.
        key = kind, count, os.getpid(), torch.get_num_threads()
        if key not in self.plans:
            plan = finufft.Plan(
                kind,
                self.shape,
                n_trans=count,
                eps=self.tolerance,
                isign=1 if kind == _FINUFFT_ADJOINT else -1,
                dtype=str(self.dtype).removeprefix("torch."),
                upsampfac=self.oversampling,
                nthreads=torch.get_num_threads(),
                showwarn=0,
            )
            plan.setpts(*self.points)
            self.plans[key] = plan
        result = torch.empty((count, *shape), dtype=self.dtype, device="cpu")
        source = values.to("cpu", self.dtype).resolve_conj().contiguous()
        self.plans[key].execute(source.numpy(), out=result.numpy())
        return result.to(values.device, values.dtype)
