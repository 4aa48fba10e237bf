"""A NUFFT from torchkbnufft's precomputed Kaiser-Bessel interpolation.

With the image centred on index 0 of the oversampled grid the coefficients are real, and interpolation is a
weighted sum of rows. `embedding_bag` does that for many transforms at once, on every device.
"""

import itertools
import math
import warnings

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from mrdyn.sampling.grid import image_axes


def kernel(tolerance: float) -> tuple[float, int]:
    """The grid's oversampling and the kernel's width that give a typical error of `tolerance`."""
    oversampling = 1.5 if tolerance >= 1e-5 else 2.0
    return oversampling, min(16, math.ceil((1.2 - math.log(tolerance)) / (math.pi * math.sqrt(1 - 1 / oversampling))))


class GriddingNufft:
    """See `Nufft`. The tables are made on the host and kept on the device of `omega`."""

    def __init__(self, shape: tuple[int, ...], omega: Tensor, dtype: torch.dtype, tolerance: float) -> None:
        oversampling, width = kernel(tolerance)
        self.shape, self.axes = shape, image_axes(len(shape))
        self.padded = tuple(next_fast_len(max(math.ceil(oversampling * size), width + 1), real=True) for size in shape)
        # Beatty's shape for this oversampling. An odd size puts the kernel's centre on a voxel.
        shape_factor = math.pi * math.sqrt((1 - 0.5 / oversampling) ** 2 - 0.8 / width**2)
        odd = [size | 1 for size in shape]
        layout = {"im_size": odd, "grid_size": self.padded, "numpoints": width, "kbwidth": shape_factor}
        with warnings.catch_warnings(), torch.device("cpu"):
            warnings.filterwarnings("ignore", "Sparse |`torch.jit.script`")
            import torchkbnufft  # slow to import, and not always needed

            real, imaginary = torchkbnufft.calc_tensor_spmatrix(omega.T.cpu(), **layout)
            scaling = torchkbnufft.KbNufft(**layout, table_oversamp=2, dtype=torch.float64).scaling_coef.real
            samples, points = real._indices()
            weights = torch.hypot(real._values(), imaginary._values()).to(dtype.to_real())
            self.interpolate = _Rows(samples, points, weights, len(omega), omega.device)
            self.spread = _Rows(points, samples, weights, math.prod(self.padded), omega.device)
        self.scaling = scaling[tuple(map(slice, shape))].to(dtype).to(omega.device)
        halves = [
            [(slice(size // 2), slice(length - size // 2, length)), (slice(size // 2, size), slice(size - size // 2))]
            for size, length in zip(shape, self.padded)
        ]
        # Each corner of the image, and where it lies on the oversampled grid.
        self.corners = [[(..., *parts) for parts in zip(*corner)] for corner in itertools.product(*halves)]

    def arrange(self, kspace: Tensor) -> Tensor:
        return kspace.mT.contiguous().mT

    def forward(self, images: Tensor) -> Tensor:
        grid = images.new_zeros((len(images), *self.padded))
        for inside, outside in self.corners:
            torch.mul(images[inside], self.scaling[inside], out=grid[outside])
        return self.interpolate(torch.fft.fftn(grid, dim=self.axes).flatten(1))

    def adjoint(self, samples: Tensor) -> Tensor:
        grid = torch.fft.ifftn(
            self.spread(samples).contiguous().unflatten(1, self.padded), dim=self.axes, norm="forward"
        )
        images = grid.new_empty((len(grid), *self.shape))
        for inside, outside in self.corners:
            torch.mul(grid[outside], self.scaling[inside], out=images[inside])
        return images


class _Rows:
    """A real sparse matrix, applied to each row of a complex `(count, columns)`."""

    def __init__(self, rows: Tensor, columns: Tensor, weights: Tensor, height: int, device: torch.device) -> None:
        order, counts = rows.argsort(stable=True), torch.bincount(rows, minlength=height)
        index = torch.int32 if len(rows) < 2**31 else torch.int64
        self.starts = (counts.cumsum(0) - counts).to(device, index)
        self.columns, self.weights = columns[order].to(device, index), weights[order].to(device)

    def __call__(self, values: Tensor) -> Tensor:
        table = torch.view_as_real(values.T.resolve_conj().contiguous()).flatten(1)
        sums = functional.embedding_bag(self.columns, table, self.starts, mode="sum", per_sample_weights=self.weights)
        return torch.view_as_complex(sums.unflatten(1, (-1, 2))).T
