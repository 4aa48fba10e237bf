"""Smoothing of maps, by a Gaussian or by penalised least squares."""

import math

import torch
from torch import Tensor

from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.precision import full_precision
from mrdyn.solvers.conjugate_gradient import conjugate_gradient

_FILL_WEIGHT = 0.02  # weight of the next wider local mean in `fill`, against about 1 for a voxel of the object
_MEDIAN_OF_NORMAL = 0.6745  # the median absolute value of Gaussian noise, in standard deviations


@full_precision()
def along_axes(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each of the last `len(matrices)` axes of `values` by its own real matrix, `(new size, old size)`."""
    for matrix in matrices:
        values = values.movedim(-len(matrices), -1) @ matrix.T.to(values.dtype)
    return values


def blur(values: Tensor, sigma: float, ndim: int) -> Tensor:
    """Convolve the last `ndim` axes with a Gaussian of `sigma` voxels, taking zeros beyond the edges."""
    matrices = {}
    for size in set(values.shape[-ndim:]):
        index = torch.arange(size, device=values.device, dtype=values.dtype.to_real())
        exponent = (index[:, None] - index).square() * (-0.5 / sigma**2)
        # Cutting off the Gaussian's tails keeps denormal numbers, which are slow, out of the products.
        kernel = exponent.clamp_min(-18).exp() * (exponent > -18)
        matrices[size] = (kernel / kernel[size // 2].sum()).to(values.dtype)
    return along_axes(values, [matrices[size] for size in values.shape[-ndim:]])


def fill(values: Tensor, weights: Tensor) -> Tensor:
    """Keep `values` where `weights` is about 1 or more, and fill in ever wider local means where it falls to 0."""
    result = (weights * values).sum() / weights.sum().clamp_min(1e-30)
    for octave in reversed(range(max(values.shape).bit_length() - 1)):
        sums, totals = blur(torch.stack([weights * values, weights]), 2.0**octave, values.ndim)
        result = (sums + _FILL_WEIGHT * result) / (totals + _FILL_WEIGHT)
    return (weights * values + _FILL_WEIGHT * result) / (weights + _FILL_WEIGHT)


@full_precision()
def smooth_fit(
    values: Tensor, weights: Tensor, smoothness: float | Tensor, order: int, initial: Tensor, iterations: int = 60
) -> Tensor:
    """Minimise Σ weights (x - values)² + smoothness ‖C x‖² over the whole array, starting at `initial`.

    C takes finite differences of the given `order` along each axis.
    """
    # CᵀC along an axis is one small matrix, so applying it takes one operation where differences would take eight.
    identities = (torch.eye(size, device=values.device, dtype=values.dtype) for size in values.shape)
    differences = (identity.diff(n=order, dim=0) for identity in identities)
    matrices = [smoothness * difference.T @ difference for difference in differences]
    diagonal = weights + smoothness * values.ndim * math.comb(2 * order, order) + 1e-12

    def penalty_gradient(x: Tensor) -> Tensor:
        others = [(matrix @ x.movedim(axis, -2)).movedim(-2, axis) for axis, matrix in enumerate(matrices[:-1])]
        return sum(others, x @ matrices[-1])

    # Solving for the change keeps the tolerance independent of the map's offset.
    change = conjugate_gradient(
        lambda x: penalty_gradient(x).addcmul(weights, x),
        weights * (values - initial) - penalty_gradient(initial - initial.mean()),
        values.ndim,
        tolerance=1e-4,
        max_iterations=iterations,
        preconditioner=lambda residual: residual / diagonal,
        has_cheap_steps=True,
    )
    return initial + change.value


def noise_of(values: Tensor, weights: Tensor) -> Tensor:
    """Estimate the standard deviation of a map's noise in the object, from the map's second differences.

    `weights` is the inverse of each voxel's variance, up to a factor that makes it about 1 in the object. The result is
    NaN if the object is too small to tell.
    """
    differences = Differences(2, values.ndim, weights > 0.2)
    samples = [
        torch.where(valid, part * weights.narrow(axis, 1, part.shape[axis]).sqrt(), torch.nan).flatten()
        for axis, part, valid in zip(differences.axes, differences(values), differences.valid)
    ]
    median = torch.cat([*samples, values.new_full((1,), torch.nan)]).abs().nanmedian(0).values
    # A second difference (1, -2, 1) of white noise has six times its variance.
    return median / _MEDIAN_OF_NORMAL / 6**0.5


def smoothness_for(noise: Tensor, expected_difference: float) -> Tensor:
    """Return the Bayesian penalty weight, (noise / expected difference)² within limits, or 1 if `noise` is NaN."""
    return (noise / expected_difference).square().clamp(0.003, 100.0).nan_to_num(1.0)
