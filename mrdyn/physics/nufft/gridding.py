"""A NUFFT by Kaiser-Bessel interpolation from tables, as in torchkbnufft, after which its backend is named.

With the image centred on an even oversampled grid the coefficients are real, and interpolation is a weighted
sum of rows. `embedding_bag` does that for many transforms at once, on every device.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse, special
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from mrdyn.sampling.grid import image_axes

_OVERSAMPLINGS = (1.25, 1.33, 1.4, 1.5, 2.0)  # the grid oversampling factors to choose from; the last is the fallback
_WIDEST_KERNEL = 16  # grid points
_SMALL_SHARE = 0.3  # if the samples reach less than this share of the oversampled grid, small DFTs replace the FFT
_TAP_COST = 0.35  # the cost of one entry of the interpolation table, relative to one point in one stage of an FFT


class Kernel(NamedTuple):
    """The interpolation kernel along one axis.

    Attributes:
        size: the length of the image, in voxels. Formulas use `size | 1`, which rounds it up to an odd number.
        padded: the length of the oversampled grid.
        width: the kernel's width, in grid points.
    """

    size: int
    padded: int
    width: int

    @staticmethod
    def design(size: int, oversampling: float, tolerance: float) -> "Kernel":
        """Return the narrowest kernel with a typical error of `tolerance`.

        The grid has at least this `oversampling`, and an even length for which the FFT is fast.
        """
        padded = 2 * next_fast_len(math.ceil(max(oversampling * (size | 1), _WIDEST_KERNEL + 1) / 2), real=True)
        # The error falls as exp(-decay · width). Beyond twofold oversampling it falls more slowly than the formula for
        # the decay says, hence the cap.
        decay = math.pi * math.sqrt(min(0.5, 1 - (size | 1) / padded))
        return Kernel(size, padded, min(_WIDEST_KERNEL, math.ceil((1.2 - math.log(tolerance)) / decay)))

    @property
    def shape_factor(self) -> float:
        """The Kaiser-Bessel parameter β by Beatty's formula, divided by the width."""
        return math.pi * math.sqrt((1 - 0.5 * (self.size | 1) / self.padded) ** 2 - 0.8 / self.width**2)

    @property
    def amplification(self) -> float:
        """The deapodisation at the edge of the image over that at its centre. Rounding errors grow by this factor."""
        edge = math.sqrt(max(0, self.shape_factor**2 - (math.pi * self.size / self.padded / 2) ** 2))
        return math.exp(self.width * (self.shape_factor - edge))


def choose_kernels(shape: tuple[int, ...], samples: int, dtype: torch.dtype, tolerance: float) -> list[Kernel]:
    """Return the cheapest kernels, one for each axis, that meet `tolerance`. Few samples favour a small grid."""
    *tight, safe = ([Kernel.design(size, factor, tolerance) for size in shape] for factor in _OVERSAMPLINGS)
    accurate = [
        kernels
        for kernels in tight
        if all(kernel.width < _WIDEST_KERNEL for kernel in kernels)
        and math.prod(kernel.amplification for kernel in kernels) * torch.finfo(dtype).eps <= tolerance
    ]

    def cost(kernels: list[Kernel]) -> float:
        points, taps = grid_and_taps(kernels)
        return points * math.log2(points) + _TAP_COST * samples * taps

    return min([*accurate, safe], key=cost)


def grid_and_taps(kernels: list[Kernel]) -> tuple[int, int]:
    """Count the points of the oversampled grid, and the points that one sample's kernel touches (its taps)."""
    return math.prod(kernel.padded for kernel in kernels), math.prod(kernel.width for kernel in kernels)


class GriddingNufft:
    """A `Nufft` by table interpolation. The tables are made on the host and kept on the device of `omega`."""

    def __init__(self, shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float) -> None:
        count = len(omega)
        kernels = choose_kernels(shape, count, dtype, tolerance)
        self.padded = tuple(kernel.padded for kernel in kernels)
        self.axes = image_axes(len(shape))
        starts = [kernel.padded // 2 - kernel.size // 2 for kernel in kernels]
        self.inside: tuple[Any, ...] = (..., *(slice(start, start + size) for start, size in zip(starts, shape)))

        real = np.float32 if dtype == torch.complex64 else np.float64
        # The kernel is separable, so each sample's grid points and weights, and the deapodisation, grow axis by axis.
        points = np.zeros((count, 1), np.int32)
        weights = np.ones((count, 1), real)
        scaling = np.ones(())
        tables = [_axis_table(kernel, coordinates) for kernel, coordinates in zip(kernels, omega.T.cpu())]
        reached = [np.unique(neighbours) for neighbours, _, _ in tables]
        # A readout that stays near the centre of k-space needs few points of the grid, which small DFTs give faster.
        uses_dfts = math.prod(map(len, reached)) < _SMALL_SHARE * math.prod(self.padded)
        self.dfts: list[Tensor] = []
        for kernel, start, (neighbours, factors, profile), used in zip(kernels, starts, tables, reached):
            if uses_dfts:
                dft = np.exp(-2j * np.pi * np.outer(used, start + np.arange(kernel.size)) / kernel.padded) * profile
                self.dfts.append(torch.from_numpy(dft).to(dtype).to(omega.device))
                neighbours = np.searchsorted(used, neighbours).astype(np.int32)
            length = len(used) if uses_dfts else kernel.padded
            points = (points[:, :, None] * length + neighbours[:, None]).reshape(count, -1)
            weights = (weights[:, :, None] * factors[:, None].astype(real)).reshape(count, -1)
            scaling = scaling[..., None] * profile
        self.padded = tuple(map(len, reached)) if uses_dfts else self.padded
        rows = np.arange(count + 1) * points.shape[1]
        matrix = sparse.csr_matrix((weights.ravel(), points.ravel(), rows), (count, math.prod(self.padded)))
        self.interpolate = _SparseMatrix(matrix, omega.device)
        self.spread = _SparseMatrix(matrix.tocsc(), omega.device)
        self.nbytes = 2 * (points.nbytes + weights.nbytes)
        self.scaling = torch.from_numpy(scaling).to(dtype).to(omega.device)

    def arrange(self, kspace: Tensor) -> Tensor:
        return kspace.movedim(-1, 0).contiguous().movedim(0, -1)

    def forward(self, images: Tensor) -> Tensor:
        if self.dfts:
            # Each product transforms the last axis and puts it first, so the axis that counts the images ends up last.
            for dft in reversed(self.dfts):
                images = (dft @ images.flatten(0, -2).T).unflatten(1, images.shape[:-1])
            return self.interpolate(images.flatten(0, -2)).T
        # The FFT goes axis by axis, so that no line of padding is transformed. Each axis in turn is put last as it is
        # padded, since torch would otherwise make another copy to that end.
        spectra = images * self.scaling
        for part, length in zip(self.inside[1:], self.padded):
            spectra = spectra.movedim(1, -1)
            grid = images.new_zeros((*spectra.shape[:-1], length))
            grid[..., part] = spectra
            spectra = torch.fft.fft(grid)
        # The grid's axes are flattened only after the transpose: torch copies a plain matrix's transpose on one thread.
        spectra = spectra.movedim(0, -1).contiguous()
        return self.interpolate(spectra.flatten(0, -2)).T

    def adjoint(self, samples: Tensor) -> Tensor:
        spectra = self.spread(samples.T).unflatten(0, self.padded)
        if self.dfts:
            for dft in self.dfts:
                spectra = (spectra.flatten(1).T @ dft.conj()).unflatten(0, spectra.shape[1:])
            return spectra
        # The inverse FFT goes axis by axis, so that each axis's padding is dropped before the next is transformed.
        spectra = spectra.movedim(-1, 0)
        for axis, part in zip(self.axes, self.inside[1:]):
            spectra = torch.fft.ifft(spectra, dim=axis, norm="forward").narrow(axis, part.start, part.stop - part.start)
        return spectra * self.scaling


def _axis_table(kernel: Kernel, omega: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's grid points and their weights, `(samples, width)`, and the deapodisation, `(size,)`."""
    width, beta = kernel.width, kernel.shape_factor * kernel.width
    places = omega.double().numpy()[:, None] * (kernel.padded / math.tau)
    points = np.floor(places - width / 2) + np.arange(1, width + 1)
    weights = special.i0(beta * np.sqrt((1 - (2 / width * (places - points)) ** 2).clip(0)))
    # The deapodisation is the inverse of the kernel's Fourier transform, which is known in closed form.
    root = np.emath.sqrt(beta**2 - (math.pi * width * (np.arange(kernel.size) - kernel.size // 2) / kernel.padded) ** 2)
    transform = width * np.sinc(1j * root / math.pi).real
    neighbours = points.astype(np.int32) % kernel.padded
    # Alternating signs move the image from the grid's corner to its centre.
    return neighbours, weights * (1 - 2 * (neighbours % 2)) / special.i0(beta), special.i0(beta) / transform


class _SparseMatrix:
    """A real sparse matrix that multiplies complex values, `(columns, count)`.

    The compressed axis is taken as the rows, so a CSR matrix acts as itself and a CSC matrix as its transpose.
    """

    def __init__(self, matrix: sparse.csr_matrix | sparse.csc_matrix, device: torch.device) -> None:
        self.starts = torch.from_numpy(matrix.indptr[:-1]).to(device)
        self.columns = torch.from_numpy(matrix.indices).to(device)
        self.weights = torch.from_numpy(matrix.data).to(device)

    def __call__(self, values: Tensor) -> Tensor:
        table = torch.view_as_real(values.resolve_conj().contiguous()).flatten(1)
        sums = functional.embedding_bag(self.columns, table, self.starts, mode="sum", per_sample_weights=self.weights)
        return torch.view_as_complex(sums.unflatten(1, (-1, 2)))
