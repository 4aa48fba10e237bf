"""Choose the fastest form of the normal operator that fits in memory."""

import math
from typing import Protocol

from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.physics.dense import DenseNormal
from mrdyn.physics.encoding import Encoding
from mrdyn.physics.segmentation import Rectangle
from mrdyn.physics.toeplitz import ToeplitzNormal, padded_shape


class Normal(Protocol):
    """AᴴWA for one encoding."""

    encoding: Encoding

    def __call__(self, images: Tensor) -> Tensor:
        """Apply to `(frames, copies, *grid.shape)`."""


class ComposedNormal:
    """AᴴWA as forward, then adjoint, for sample weights W, `(samples,)`."""

    def __init__(self, encoding: Encoding, sample_weights: Tensor) -> None:
        self.encoding, self.sample_weights = encoding, sample_weights.to(encoding.sampler.dtype.to_real())

    def __call__(self, images: Tensor) -> Tensor:
        """Apply to `(frames, copies, *grid.shape)`."""
        return self.encoding.adjoint(self.encoding.forward(images).mul_(self.sample_weights))


FORMS: dict[str, type[ComposedNormal | ToeplitzNormal | DenseNormal]] = {
    "forward_adjoint": ComposedNormal,
    "toeplitz": ToeplitzNormal,
    "dense": DenseNormal,
}

# Typical iterations of a solve: a dense form brings its Cholesky factor as the preconditioner.
_ITERATIONS, _DENSE_ITERATIONS = 30, 4

# Nanoseconds for a unit of work in complex64 on two CPU cores; only their ratios matter.
_FFT = 0.22  # a point of an FFT, times log2 of its size, with the multiplications around it
_SPREAD = {"finufft": (22.0, 90.0), "torchkbnufft": (5.0, 15.0)}  # a sample spread onto a 2D or 3D grid
_GATHER = 1.6  # a term of an entry of a Gram matrix
_PRODUCT = 0.06  # a complex multiply-add in a matrix product
_STREAM = 0.35  # a matrix entry read from memory
_CALL = 1e5  # launching one application


def choose_form(encoding: Encoding, copies: int, solves: int, requested: str, memory_budget: float) -> str:
    """The form for `solves` solves of `copies` images a frame: `requested`, or if that is "auto" the cheapest."""
    costs = _costs(encoding, copies, solves)
    if requested == "auto":
        return min((time, form) for form, (time, memory) in costs.items() if memory <= memory_budget)[1]
    if costs[requested][1] > memory_budget:
        raise InputError(
            f"The {requested} normal operator needs {costs[requested][1] / 2**30:.1f} GiB; "
            "raise memory_budget, use a tighter mask, or leave normal_form at 'auto'."
        )
    return requested


def _costs(encoding: Encoding, copies: int, solves: int) -> dict[str, tuple[float, float]]:
    """Time (ns) of set-up and the solves, and bytes kept, for each form."""
    sampler, rates = encoding.sampler, encoding.voxel_rates
    (frames, voxels), coils = rates.shape, len(encoding.coil_maps)
    images, size = frames * copies, sampler.dtype.itemsize
    duration = float(sampler.times.max() - sampler.times.min())
    terms, pair_terms, matrices = (
        rectangle.estimate_terms(duration, sampler.tolerance)
        for rectangle in (
            encoding.rectangle,
            Rectangle.around_pairs(rates),
            Rectangle.around_pairs(rates - rates.mean(0)),
        )
    )

    def fft(points: float) -> float:
        return _FFT * points * math.log2(points + 1)

    ndim, padded = encoding.grid.ndim, math.prod(padded_shape(encoding.box))
    single, spread = (
        _SPREAD[sampler.backend_for(encoding.box, count)][ndim - 2] * len(sampler.times) for count in (1, images * coils * terms)
    )
    oversampling = 1.5**ndim
    kernels = pair_terms * (single + fft(oversampling * padded) + fft(padded))

    def product(columns: int) -> float:
        return voxels**2 * (_STREAM + _PRODUCT * columns)

    composed = 2 * images * coils * terms * (spread + fft(oversampling * math.prod(encoding.box)))
    toeplitz = 2 * images * coils * pair_terms * fft(padded)
    gram = voxels**2 / 2 * (pair_terms * (_GATHER + _PRODUCT * matrices) + 10 * matrices)
    cholesky = _PRODUCT * voxels**3 / 4
    dense = (matrices + 1.5) * product(images)
    return {
        "forward_adjoint": (solves * _ITERATIONS * (composed + 2 * _CALL), 0),
        "toeplitz": (kernels + solves * _ITERATIONS * (toeplitz + _CALL), 1.5 * pair_terms * padded * size),
        "dense": (
            kernels + gram + cholesky + solves * _DENSE_ITERATIONS * (dense + _CALL),
            ((matrices + 2) * voxels**2 + 2 * pair_terms * padded) * size,
        ),
    }
