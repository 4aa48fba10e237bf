"""What each form of the normal operator costs in time and memory.

The constants are nanoseconds in complex64 on two CPU cores, and only their ratios matter.
`python -m benchmarks.normal_forms` shows how well they choose.
"""

import math
from typing import NamedTuple

from mrdyn.physics.encoding import Encoding
from mrdyn.physics.gridding import choose_kernels, grid_and_taps
from mrdyn.physics.segmentation import Rectangle
from mrdyn.physics.toeplitz import padded_shape

_NUFFT_STAGE, _FFT_STAGE = 0.85, 0.42  # a grid point, times log2 of their number, with the copies around it
_TAP = {"finufft": 0.9, "torchkbnufft": 0.16}  # a grid point that a sample touches
_FACTOR = 25.0  # one exp(-τ z)
_GATHER, _STORE = 0.55, 7.5  # for an entry of a Gram matrix: a term of it, and writing it
_CHOLESKY = 0.0215  # times the cube of the size
_STREAM, _PRODUCT = 0.8, 0.115  # a matrix entry read from memory, and multiplied by one column
_VOXEL = 70.0  # the solver's own work in an iteration
_TRANSFORM, _CALL, _FIT = 8e3, 7e5, 1.2e7  # launching one FFT, one application, and one time segmentation


class Cost(NamedTuple):
    """Nanoseconds of set-up and all applications, and bytes kept."""

    time: float
    memory: float


def costs(encoding: Encoding, copies: int, iterations: float) -> dict[str, Cost]:
    """For `copies` images a frame, and solves that would take `iterations` in all with a circulant preconditioner."""
    sampler, rates = encoding.sampler, encoding.voxel_rates
    (frames, voxels), coils = rates.shape, len(encoding.coil_maps)
    images, size, padded = frames * copies, sampler.dtype.itemsize, padded_shape(encoding.box)
    duration, offsets = float(sampler.times.max() - sampler.times.min()), Rectangle.around_pairs(rates - rates.mean(0))
    terms, pair_terms, matrices = (
        rectangle.estimate_terms(duration, sampler.tolerance)
        for rectangle in (encoding.rectangle, Rectangle.around_pairs(rates), offsets)
    )

    def nufft(shape: tuple[int, ...], transforms: int) -> float:
        points, taps = grid_and_taps(choose_kernels(shape, len(sampler.times), sampler.dtype, sampler.nufft_tolerance))
        tap = _TAP[sampler.backend_for(shape, transforms)]
        return _NUFFT_STAGE * points * math.log2(points) + tap * taps * len(sampler.times)

    points, transforms = math.prod(padded), images * coils * terms
    fft = _TRANSFORM + _FFT_STAGE * points * math.log2(points)
    kernels = _FIT + 1.4 * pair_terms * (nufft(padded, 1) + fft)
    step = _CALL + _VOXEL * images * encoding.grid.size

    composed = iterations * (step + 2 * _CALL + 2 * transforms * nufft(encoding.box, transforms))
    toeplitz = kernels + _FACTOR * frames * pair_terms * math.prod(encoding.box)
    toeplitz += iterations * (step + 2 * images * coils * pair_terms * fft)

    # The mean map's Cholesky factor saves the more iterations, the less the frames' maps differ.
    share = min(1, 0.12 + 0.6 * math.sqrt(offsets.cycles(duration) / 2))
    likely = max(1, matrices - 0.7)  # the estimate of terms errs upwards
    dense = kernels + voxels**2 * (_GATHER * pair_terms + _STORE * likely + _CHOLESKY * voxels)
    dense += max(1, share * iterations) * (step + (likely + 1) * voxels**2 * (_STREAM + _PRODUCT * images))
    return {
        "forward_adjoint": Cost(composed, 0),
        "toeplitz": Cost(toeplitz, 1.5 * pair_terms * points * size),
        "dense": Cost(dense, ((matrices + 2) * voxels**2 + 2 * pair_terms * points) * size),
    }
