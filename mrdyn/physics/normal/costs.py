"""What each form of the normal operator costs in time and memory.

`python -m benchmarks.normal_forms` shows how well it chooses.
"""

import math
from typing import NamedTuple

from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.normal.dense import strip_height
from mrdyn.physics.normal.hermitian import Hermitian
from mrdyn.physics.normal.toeplitz import padded_shape

# In entries streamed from memory: one exp(-τ z); a term of a Gram matrix's entry, and writing that entry; and the
# solver's own work on a voxel in an iteration.
_FACTOR, _GATHER, _STORE, _VOXEL = 31.0, 0.7, 9.4, 87.0
_CALL = 100  # launches in one application
_FIT = 1.2e7  # ns for a time segmentation, on the host


class Cost(NamedTuple):
    """Nanoseconds of set-up and all applications, and bytes kept."""

    time: float
    memory: float


def costs(encoding: Encoding, copies: int, iterations: float) -> dict[str, Cost]:
    """For `copies` images a frame, and solves that would take `iterations` in all with a circulant preconditioner."""
    sampler, (frames, voxels), coils = encoding.sampler, encoding.voxel_rates.shape, encoding.coils
    images, size, padded = frames * copies, sampler.dtype.itemsize, padded_shape(encoding.box)
    duration, offsets, groups = sampler.duration, encoding.pair_rectangles[1], encoding.groups
    pair_terms, matrices = (part.estimate_terms(duration, sampler.tolerance) for part in encoding.pair_rectangles)
    speeds, points, call = sampler.speeds, math.prod(padded), _CALL * sampler.speeds.launch
    fft = speeds.transform + speeds.fft * points * math.log2(points)
    kernels = _FIT + 1.4 * pair_terms * (sampler.nufft_cost(padded, 1) + fft)
    step = call + _VOXEL * speeds.stream * images * encoding.grid.size

    composed = iterations * (step + 2 * call + 2 * min(encoding.transform_costs(copies)))
    toeplitz = kernels + _FACTOR * speeds.stream * frames * pair_terms * math.prod(encoding.box)
    toeplitz += iterations * (step + 2 * images * coils * pair_terms * fft)

    # The mean map's Cholesky factor saves the more iterations, the less the frames' maps differ.
    share = min(1, 0.12 + 0.6 * math.sqrt(offsets.cycles(duration) / 2))
    likely = max(1, matrices - 0.7)  # the estimate of terms errs upwards
    dense = kernels + groups * voxels**2 * speeds.stream * (_GATHER * pair_terms + _STORE * likely)
    product = voxels**2 * (groups * speeds.stream + speeds.product * images)
    factored = groups * speeds.cholesky * voxels**3 + max(1, share * iterations) * (step + (likely + 1) * product)
    dense += min(factored, iterations * (step + likely * product))
    kept = groups * (matrices + 2) * Hermitian.length(voxels, strip_height(encoding)) + 3 * matrices * images * voxels
    return {
        "forward_adjoint": Cost(composed, 0),
        "toeplitz": Cost(toeplitz, 1.5 * pair_terms * points * size),
        "dense": Cost(dense, (kept + 2 * pair_terms * points) * size),
    }


def factor_cost(encoding: Encoding, matrices: int, copies: float) -> float:
    """What a Cholesky factor costs, in iterations of the dense form without one."""
    voxels, images = len(encoding.voxels), len(encoding.voxel_rates) * copies
    speeds = encoding.sampler.speeds
    step = _CALL * speeds.launch + _VOXEL * speeds.stream * images * encoding.grid.size
    product = matrices * voxels**2 * (encoding.groups * speeds.stream + speeds.product * images)
    return encoding.groups * speeds.cholesky * voxels**3 / (step + product)
