"""The field-corrected Toeplitz form of the normal operator (Fessler et al., IEEE TSP 2005).

Let E be the encoding without coils and W the sample weights. With the time segmentation
exp(-t (conj z_i + z_j)) ≈ Σ_l b_l(t) exp(-τ_l conj z_i) exp(-τ_l z_j), EᴴWE is a sum of convolutions, one for each
term l, between multiplications by exp(-τ_l z).
"""

import itertools
import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from mrdyn.physics.encoding.arithmetic import Encoding, SpatialFactors, tiles
from mrdyn.sampling.grid import image_axes

_KERNEL_BYTES_PER_POINT = 64  # the workspace that is allowed for each grid point of a kernel while it is made
_FEWEST_KERNELS = 4  # the fewest kernels that are made at a time
_FEWEST_FFTS = 2  # the fewest padded FFTs that a block has room for


def padded_shape(box: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape with fast FFTs that holds every displacement between two voxels of `box`."""
    return tuple(next_fast_len(2 * size - 1, real=True) for size in box)


def point_spread(encoding: Encoding, weights: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """Return the point-spread function of each row of `weights`, `(terms, samples)`, as `(terms, *shape)`.

    At the displacement r it is Σ_m weights[l, m] exp(i 2 pi k_m · r) / N, with r = 0 at the centre. The default `shape`
    holds every displacement within the encoding's box.
    """
    sampler = encoding.sampler
    shape = shape or padded_shape(encoding.box)
    nufft = encoding.nufft(shape, transforms=1)
    at_once = encoding.workspace // (_KERNEL_BYTES_PER_POINT * math.prod(shape))
    rows = (weights / encoding.grid.size).to(sampler.dtype)
    return torch.cat([nufft.adjoint(part) for part in rows.split(max(_FEWEST_KERNELS, at_once))])


def spectrum(kernels: Tensor, ndim: int) -> Tensor:
    """Return the FFT of centred Hermitian `kernels` over their last `ndim` axes, which is real."""
    axes = image_axes(ndim)
    return torch.fft.fftn(torch.fft.ifftshift(kernels, dim=axes), dim=axes).real.contiguous()


class ToeplitzNormal:
    """Applies AᴴWA by FFTs on a doubled grid, for sample weights W, `(samples,)`."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        nodes, weights = encoding.sampler.segmentation(encoding.pair_rectangles[0])
        self.spectra = spectrum(point_spread(encoding, weights * sample_weights), encoding.grid.ndim)
        self.spatial = SpatialFactors(nodes, encoding.rates, encoding)

    def __call__(self, images: Tensor) -> Tensor:
        """Apply AᴴWA to `images`, `(frames, copies, *grid.shape)`."""
        encoding = self.encoding
        padded = self.spectra.shape[1:]
        axes = image_axes(len(padded))
        inside = (..., *map(slice, encoding.box))
        result = torch.zeros_like(images)
        sizes = (*images.shape[:2], len(self.spectra), encoding.coils)
        limit = encoding.workspace // (2 * math.prod(padded) * images.element_size())
        for frames, copies, terms, coils in itertools.product(*tiles(sizes, max(_FEWEST_FFTS, limit))):
            spatial = self.spatial[frames, terms][:, None]
            coil_maps = encoding.of_frames(encoding.coil_maps[:, None, None, coils], frames)
            weighted = (images[encoding.crop][frames, copies, None] * spatial)[:, :, :, None] * coil_maps
            spectra = torch.fft.fftn(weighted, s=padded, dim=axes).mul_(self.spectra[terms, None])
            blurred = torch.fft.ifftn(spectra, dim=axes)[inside]
            result[frames, copies][encoding.crop] += ((blurred * coil_maps.conj()).sum(3) * spatial.conj()).sum(2)
        return result
