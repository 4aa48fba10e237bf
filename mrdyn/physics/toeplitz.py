"""The field-corrected Toeplitz form of the normal operator (Fessler et al., IEEE TSP 2005).

With exp(-t (conj z_i + z_j)) ≈ Σ_l b_l(t) exp(-τ_l conj z_i) exp(-τ_l z_j), EᴴWE is a sum of
convolutions, one for each term, between multiplications by exp(-τ_l z).
"""

import itertools
import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from mrdyn.physics.encoding import Encoding, SpatialFactors, tiles
from mrdyn.physics.segmentation import Rectangle
from mrdyn.sampling.grid import image_axes


def padded_shape(box: tuple[int, ...]) -> tuple[int, ...]:
    """A fast FFT size that holds every offset between two voxels of `box`."""
    return tuple(next_fast_len(2 * size - 1, real=True) for size in box)


def point_spread(encoding: Encoding, weights: Tensor) -> Tensor:
    """Σ_m weights[l, m] exp(i 2 pi k_m . offset) / N, `(terms, *padded_shape)`, offset 0 at the centre."""
    sampler, nufft = encoding.sampler, encoding.nufft(padded_shape(encoding.box), transforms=1)
    return torch.cat([nufft.adjoint(part) for part in (weights / encoding.grid.size).to(sampler.dtype).split(4)])


def spectrum(kernels: Tensor, ndim: int) -> Tensor:
    """The real spectrum of centred Hermitian kernels."""
    axes = image_axes(ndim)
    return torch.fft.fftn(torch.fft.ifftshift(kernels, dim=axes), dim=axes).real.contiguous()


class ToeplitzNormal:
    """AᴴWA by FFTs on a doubled grid, for sample weights W, `(samples,)`."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        nodes, weights = encoding.sampler.segmentation(Rectangle.around_pairs(encoding.voxel_rates))
        self.spectra = spectrum(point_spread(encoding, weights * sample_weights), encoding.grid.ndim)
        self.spatial = SpatialFactors(nodes, encoding.rates, encoding.sampler.dtype)

    def __call__(self, images: Tensor) -> Tensor:
        """Apply to `(frames, copies, *grid.shape)`."""
        encoding, padded = self.encoding, self.spectra.shape[1:]
        axes, inside = image_axes(len(padded)), (..., *map(slice, encoding.box))
        result = torch.zeros_like(images)
        sizes = (*images.shape[:2], len(self.spectra), len(encoding.coil_maps))
        limit = encoding.sampler.workspace // (2 * math.prod(padded) * images.element_size())
        for frames, copies, terms, coils in itertools.product(*tiles(sizes, max(2, limit))):
            spatial, coil_maps = self.spatial[frames, terms][:, None], encoding.coil_maps[coils]
            weighted = (images[encoding.crop][frames, copies, None] * spatial)[:, :, :, None] * coil_maps
            spectra = torch.fft.fftn(weighted, s=padded, dim=axes).mul_(self.spectra[terms, None])
            blurred = torch.fft.ifftn(spectra, dim=axes)[inside]
            result[frames, copies][encoding.crop] += ((blurred * coil_maps.conj()).sum(3) * spatial.conj()).sum(2)
        return result
