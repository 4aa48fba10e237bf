"""One small NUFFT interface over finufft and torchkbnufft."""

import math
import warnings
from typing import Protocol

import finufft
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.sampling.grid import image_axes

BACKENDS = ("auto", "finufft", "torchkbnufft")


class Nufft(Protocol):
    """y[m] = sum over voxels of x[index] exp(-i omega[m] . (index - shape // 2)), with no scale factor."""

    def forward(self, images: Tensor) -> Tensor:
        """`(count, *shape)` to `(count, samples)`."""

    def adjoint(self, samples: Tensor) -> Tensor:
        """`(count, samples)` to `(count, *shape)`."""


def plan_nufft(shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float, backend: str) -> Nufft:
    """Plan a transform at `omega`, `(samples, dims)` in radians a voxel, for the device that holds it."""
    omega = torch.remainder(omega + math.pi, 2 * math.pi) - math.pi
    on_cpu = omega.device.type == "cpu"
    if backend == "finufft" and not on_cpu:
        raise InputError(f"finufft runs on the CPU only, not on {omega.device}; use backend='auto'.")
    tolerance = max(tolerance, 2e-6 if dtype == torch.complex64 else 1e-13)
    if on_cpu and backend != "torchkbnufft":
        return _Finufft(shape, omega, dtype, tolerance)
    return _KaiserBessel(shape, omega, dtype, tolerance)


class _Finufft:
    def __init__(self, shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float) -> None:
        # Rounding the coordinates costs accuracy in proportion to the size; single precision may not do.
        rounding = 0.5 * max(shape)
        if tolerance < rounding * torch.finfo(dtype).eps:
            dtype = torch.complex128
        self.shape, self.dtype = shape, dtype
        self.tolerance = max(tolerance, rounding * torch.finfo(dtype).eps)
        self.points = list(omega.T.to(dtype.to_real()).contiguous().numpy())
        # A small oversampled grid pays where samples are few, but its wider kernel amplifies rounding.
        small_grid_is_accurate = tolerance >= (max(1e-4, 1e-6 * rounding) if dtype == torch.complex64 else 1e-8)
        self.oversampling = 1.25 if small_grid_is_accurate and len(omega) < 1.5 * math.prod(shape) else 2.0
        self.plans: dict[tuple[int, int], finufft.Plan] = {}

    def forward(self, images: Tensor) -> Tensor:
        return self._execute(2, images, (len(self.points[0]),))

    def adjoint(self, samples: Tensor) -> Tensor:
        return self._execute(1, samples, self.shape)

    def _execute(self, kind: int, values: Tensor, shape: tuple[int, ...]) -> Tensor:
        count = len(values)
        if (kind, count) not in self.plans:
            plan = finufft.Plan(
                kind,
                self.shape,
                n_trans=count,
                eps=self.tolerance,
                isign=1 if kind == 1 else -1,
                dtype=str(self.dtype).removeprefix("torch."),
                upsampfac=self.oversampling,
                nthreads=torch.get_num_threads(),
                showwarn=0,
            )
            plan.setpts(*self.points)
            self.plans[kind, count] = plan
        result = values.new_empty((count, *shape), dtype=self.dtype)
        source = values.to(self.dtype).resolve_conj().contiguous()
        self.plans[kind, count].execute(source.numpy(), out=result.numpy())
        return result.to(values.dtype)


class _KaiserBessel:
    """torchkbnufft's precomputed interpolation, applied as one complex CSR product."""

    def __init__(self, shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float) -> None:
        # Each further point of the kernel gains about one digit on a grid oversampled twice.
        width = min(16, math.ceil(1.6 - 1.05 * math.log10(tolerance)))
        self.shape = shape
        self.padded = tuple(next_fast_len(max(2 * size, 2 * width)) for size in shape)
        with warnings.catch_warnings(), torch.device("cpu"):
            warnings.filterwarnings("ignore", "Sparse |`torch.jit.script`")
            import torchkbnufft  # slow to import, and not needed on the CPU

            layout = {"im_size": shape, "grid_size": self.padded, "numpoints": width}
            real, imaginary = torchkbnufft.calc_tensor_spmatrix(omega.T.cpu(), **layout)
            real, imaginary = real.coalesce(), imaginary.coalesce()
            values = torch.complex(real.values(), imaginary.values()).to(dtype)
            matrix = torch.sparse_coo_tensor(real.indices(), values, real.shape, check_invariants=False)
            self.interpolate = matrix.to_sparse_csr().to(omega.device)
            self.spread = matrix.t().conj().coalesce().to_sparse_csr().to(omega.device)
            scaling = torchkbnufft.KbNufft(**layout, table_oversamp=2, dtype=torch.float64).scaling_coef
            self.scaling = scaling.real.to(omega.device, dtype.to_real())

    def forward(self, images: Tensor) -> Tensor:
        spectra = torch.fft.fftn(images * self.scaling, s=self.padded, dim=image_axes(len(self.shape)))
        return (self.interpolate @ spectra.flatten(1).T.contiguous()).T

    def adjoint(self, samples: Tensor) -> Tensor:
        spectra = (self.spread @ samples.resolve_conj().T.contiguous()).T.reshape(-1, *self.padded)
        images = torch.fft.ifftn(spectra, dim=image_axes(len(self.shape)), norm="forward")
        return images[(..., *map(slice, self.shape))] * self.scaling
