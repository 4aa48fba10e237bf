"""What each form of the normal operator costs in time and memory.

`python -m benchmarks.normal_forms` shows how well these estimates pick the fastest form.
"""

import math
from typing import NamedTuple

from mrdyn.physics.encoding.arithmetic import Encoding
from mrdyn.physics.normal.dense import strip_height
from mrdyn.physics.normal.hermitian import Hermitian
from mrdyn.physics.normal.toeplitz import padded_shape

# These four costs are in units of `Speeds.stream`, the time to read one matrix entry from memory.
_FACTOR_COST = 31.0  # computing one spatial factor exp(-τ z)
_GATHER_COST = 0.7  # gathering one time segment's share of an entry of a Gram matrix
_STORE_COST = 9.4  # writing that entry
_VOXEL_COST = 87.0  # the solver's own work on one voxel in one iteration

_LAUNCHES_PER_CALL = 100  # small operations in one application of an operator
_FIT_TIME = 1.2e7  # ns to fit a time segmentation, on the host
_KERNEL_COST = 1.4  # the time to make one Toeplitz kernel, relative to one NUFFT plus one FFT on the padded grid
_TOEPLITZ_MEMORY = 1.5  # complex entries that the Toeplitz form needs for each time segment and padded grid point
# With the Cholesky factor of the mean map, a solve takes a share of the iterations that it would take without. The
# share grows as the frames' maps differ: it is base + growth * sqrt(cycles / 2), for offsets that span `cycles`.
_FACTORED_SHARE_BASE = 0.12
_FACTORED_SHARE_GROWTH = 0.6
_MATRIX_OVERESTIMATE = 0.7  # how many more Gram matrices `estimate_terms` tends to give than are needed


class Cost(NamedTuple):
    """The `time` of the set-up and all applications, in ns, and the `memory` that is kept, in bytes."""

    time: float
    memory: float


def costs(encoding: Encoding, copies: int, iterations: float) -> dict[str, Cost]:
    """Estimate the cost of each form of the normal operator, for `copies` images a frame.

    `iterations` is the number that all the solves would take together with a circulant preconditioner.
    """
    sampler = encoding.sampler
    speeds = sampler.speeds
    frames, voxels = encoding.voxel_rates.shape
    groups = encoding.groups
    images = frames * copies
    entry_bytes = sampler.dtype.itemsize
    padded = padded_shape(encoding.box)
    points = math.prod(padded)
    pairs, offsets = encoding.pair_rectangles
    pair_terms = pairs.estimate_terms(sampler.duration, sampler.tolerance)
    matrices = offsets.estimate_terms(sampler.duration, sampler.tolerance)

    # The times, in ns, of one call, one padded FFT, all the Toeplitz kernels, and the solver's part of an iteration.
    call = _LAUNCHES_PER_CALL * speeds.launch
    fft = speeds.transform + speeds.fft * points * math.log2(points)
    kernels = _FIT_TIME + _KERNEL_COST * pair_terms * (sampler.nufft_cost(padded, 1) + fft)
    step = call + _VOXEL_COST * speeds.stream * images * encoding.grid.size

    composed = iterations * (step + 2 * call + 2 * min(encoding.transform_costs(copies)))

    toeplitz = kernels + _FACTOR_COST * speeds.stream * frames * pair_terms * math.prod(encoding.box)
    toeplitz += iterations * (step + 2 * images * encoding.coils * pair_terms * fft)

    # The dense form is solved with a Cholesky factor or without one, whichever is faster.
    share = min(1, _FACTORED_SHARE_BASE + _FACTORED_SHARE_GROWTH * math.sqrt(offsets.cycles(sampler.duration) / 2))
    likely_matrices = max(1, matrices - _MATRIX_OVERESTIMATE)
    dense = kernels + groups * voxels**2 * speeds.stream * (_GATHER_COST * pair_terms + _STORE_COST * likely_matrices)
    product = voxels**2 * (groups * speeds.stream + speeds.product * images)
    factored = groups * speeds.cholesky * voxels**3
    factored += max(1, share * iterations) * (step + (likely_matrices + 1) * product)
    dense += min(factored, iterations * (step + likely_matrices * product))
    dense_entries = groups * (matrices + 2) * Hermitian.length(voxels, strip_height(encoding))
    dense_entries += 3 * matrices * images * voxels
    return {
        "forward_adjoint": Cost(composed, 0),
        "toeplitz": Cost(toeplitz, _TOEPLITZ_MEMORY * pair_terms * points * entry_bytes),
        "dense": Cost(dense, (dense_entries + 2 * pair_terms * points) * entry_bytes),
    }


def factor_cost(encoding: Encoding, matrices: int, copies: float) -> float:
    """Estimate what a Cholesky factor costs, in iterations of the dense form without one.

    `matrices` is the number of Gram matrices in each group, and `copies` that of the images in each frame.
    """
    voxels = len(encoding.voxels)
    images = len(encoding.voxel_rates) * copies
    speeds = encoding.sampler.speeds
    step = _LAUNCHES_PER_CALL * speeds.launch + _VOXEL_COST * speeds.stream * images * encoding.grid.size
    product = matrices * voxels**2 * (encoding.groups * speeds.stream + speeds.product * images)
    return encoding.groups * speeds.cholesky * voxels**3 / (step + product)
