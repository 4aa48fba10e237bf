"""Smoothing of maps, by a Gaussian or by penalised least squares."""

import math

import torch
from torch import Tensor

from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.precision import full_precision
from mrdyn.solvers.conjugate_gradient import conjugate_gradient


@full_precision()
def along_axes(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """Apply one real matrix, `(new, old)`, along each of the last axes."""
    for matrix in matrices:
        values = values.movedim(-len(matrices), -1) @ matrix.T.to(values.dtype)
    return values


def blur(values: Tensor, sigma: float, ndim: int) -> Tensor:
    """Convolve the last `ndim` axes with a Gaussian of `sigma` voxels, taking zeros beyond the edges."""
    matrices = {}
    for size in set(values.shape[-ndim:]):
        index = torch.arange(size, device=values.device, dtype=values.dtype.to_real())
        exponent = (index[:, None] - index).square() * (-0.5 / sigma**2)
        # The cut keeps denormal numbers, which are slow, out of the products.
        kernel = exponent.clamp_min(-18).exp() * (exponent > -18)
        matrices[size] = (kernel / kernel[size // 2].sum()).to(values.dtype)
    return along_axes(values, [matrices[size] for size in values.shape[-ndim:]])


def fill(values: Tensor, weights: Tensor) -> Tensor:
    """`values` where `weights` is near 1 or more, and ever wider local means where it falls to 0."""
    result = (weights * values).sum() / weights.sum().clamp_min(1e-30)
    for level in reversed(range(max(values.shape).bit_length() - 1)):
        sums, totals = blur(torch.stack([weights * values, weights]), 2.0**level, values.ndim)
        result = (sums + 0.02 * result) / (totals + 0.02)
    return (weights * values + 0.02 * result) / (weights + 0.02)


@full_precision()
def smooth_fit(
    values: Tensor, weights: Tensor, smoothness: float | Tensor, order: int, initial: Tensor, iterations: int = 60
) -> Tensor:
    """Minimise Σ weights (x - values)² + smoothness ‖C x‖² over the whole array, starting at `initial`."""
    # CᵀC along an axis is one small matrix, and so one operation where differences would take eight.
    eyes = (torch.eye(size, device=values.device, dtype=values.dtype) for size in values.shape)
    matrices = [smoothness * part.T @ part for part in (eye.diff(n=order, dim=0) for eye in eyes)]
    diagonal = weights + smoothness * values.ndim * math.comb(2 * order, order) + 1e-12

    def rough(x: Tensor) -> Tensor:
        others = [(matrix @ x.movedim(axis, -2)).movedim(-2, axis) for axis, matrix in enumerate(matrices[:-1])]
        return sum(others, x @ matrices[-1])

    # Solving for the change keeps the tolerance independent of the map's offset.
    change = conjugate_gradient(
        lambda x: rough(x).addcmul(weights, x),
        weights * (values - initial) - rough(initial - initial.mean()),
        values.ndim,
        tolerance=1e-4,
        max_iterations=iterations,
        preconditioner=lambda residual: residual / diagonal,
    )
    return initial + change.value


def noise_of(values: Tensor, weights: Tensor) -> Tensor:
    """The noise of a map in the object, from its second differences; NaN if the object is too small to tell.

    `weights` is the inverse of each voxel's variance, up to a factor that makes it about 1 in the object.
    """
    differences = Differences(2, values.ndim, weights > 0.2)
    samples = [
        torch.where(valid, part * weights.narrow(axis, 1, part.shape[axis]).sqrt(), torch.nan).flatten()
        for axis, part, valid in zip(differences.axes, differences(values), differences.valid)
    ]
    return torch.cat([*samples, values.new_full((1,), torch.nan)]).abs().nanmedian(0).values / 0.6745 / 6**0.5


def smoothness_for(noise: Tensor, expected_difference: float) -> Tensor:
    """The Bayesian weight, (noise / expected difference)², or 1 if the noise is not known."""
    return (noise / expected_difference).square().clamp(0.003, 100.0).nan_to_num(1.0)
