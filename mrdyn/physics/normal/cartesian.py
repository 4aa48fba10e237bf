"""The normal operator of a Cartesian scan with no field or decay to speak of: an FFT, a mask and an inverse FFT."""

import math

import torch
from torch import Tensor

from mrdyn.physics.encoding.arithmetic import Encoding, SpatialFactors, tiles
from mrdyn.physics.precision import squared_magnitude

_SAME_DENSITY = 1e-6  # the relative difference below which the samples along an axis weigh the same


def is_plain_cartesian(encoding: Encoding) -> bool:
    """Whether the samples lie on the grid, and one time segment serves them all."""
    sampler = encoding.sampler
    if encoding.has_phase_terms or sampler.backend != "auto" or sampler.cells is None:
        return False
    return (
        encoding.rectangle.estimate_terms(sampler.duration, sampler.tolerance) == 1 == len(encoding.segmentation.nodes)
    )


class CartesianNormal:
    """Applies AᴴWA for sample weights W, `(samples,)`. An evenly sampled axis, such as the readout, needs no FFT."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding = encoding
        sampler, shape, (nodes, weights) = encoding.sampler, encoding.grid.shape, encoding.segmentation
        assert sampler.cells is not None
        density = sample_weights.new_zeros(math.prod(shape), dtype=torch.float64)
        density = density.index_add(0, sampler.cells, sample_weights * squared_magnitude(weights[0])).reshape(shape)
        spreads = torch.stack([(density.amax(axis) - density.amin(axis)).max() for axis in range(len(shape))])
        is_uneven = (spreads > _SAME_DENSITY * density.max()).tolist()
        self.axes = [axis - len(shape) for axis in range(len(shape)) if is_uneven[axis]]
        self.density = density[tuple(slice(None if own else 1) for own in is_uneven)].to(sampler.dtype.to_real())
        self.spatial = SpatialFactors(nodes, encoding.rates, encoding)
        self.conjugate_maps = encoding.coil_maps.conj().resolve_conj()

    def __call__(self, images: Tensor) -> Tensor:
        """Apply AᴴWA to `images`, `(frames, copies, *grid.shape)`."""
        encoding, result = self.encoding, torch.zeros_like(images)
        inside, sizes = (..., *map(slice, encoding.box)), [encoding.grid.shape[axis] for axis in self.axes]
        limit = max(1, encoding.workspace // (2 * encoding.grid.size * images.element_size()))
        all_frames, all_copies, all_coils = tiles((*images.shape[:2], encoding.coils), limit)
        for frames in all_frames:
            spatial = self.spatial[frames, :]
            for copies in all_copies:
                weighted = (images[encoding.crop][frames, copies] * spatial)[:, :, None]
                total = torch.zeros_like(weighted[:, :, 0])
                for coils in all_coils:
                    values = weighted * encoding.of_frames(encoding.coil_maps[:, None, coils], frames)
                    if self.axes:
                        spectra = torch.fft.fftn(values, s=sizes, dim=self.axes).mul_(self.density)
                        values = torch.fft.ifftn(spectra, dim=self.axes)[inside]
                    else:
                        values = values * self.density
                    total += (values * encoding.of_frames(self.conjugate_maps[:, None, coils], frames)).sum(2)
                result[frames, copies][encoding.crop] = total * spatial.conj()
        return result
