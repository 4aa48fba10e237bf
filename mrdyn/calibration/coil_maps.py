"""Estimate coil sensitivity maps jointly with the image (JSENSE: Ying and Sheng 2007)."""

import math
from functools import partial

import torch
from torch import Tensor

from mrdyn.calibration.density import density_weights
from mrdyn.checks import InputError, public, require_finite, require_positive, require_trailing
from mrdyn.maps.smoothing import along_axes
from mrdyn.maps.unwrapping import common_phase
from mrdyn.physics.intensity import typical
from mrdyn.physics.normal.toeplitz import ToeplitzNormal
from mrdyn.physics.operator import model_of
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.physics.precision import as_complex, full_precision, squared_magnitude
from mrdyn.physics.transforms import each
from mrdyn.sampling.grid import Grid, per_frame
from mrdyn.sampling.trajectory import Trajectory, require_match, require_shared
from mrdyn.solvers.conjugate_gradient import conjugate_gradient
from mrdyn.solvers.implicit import without_derivative

_RESOLUTION = 32  # voxels along each axis of the coarse grid
_ALTERNATIONS = 10  # rounds of fitting the maps and then the image
_INNER_ITERATIONS = 8  # the most conjugate-gradient iterations in each of those fits
_FEWEST_SAMPLES = 20  # the fit needs this many samples in the centre of k-space
# The weight of the maps' Sobolev norm, a roughness penalty, falls geometrically over the alternations.
_FIRST_WEIGHT = 5.0  # the value that it falls from
_LAST_WEIGHT = 1e-4  # its value in the last alternation
_SOBOLEV_WIDTH = 5.0  # half-cycles across the field of view at which a cosine's weight has fallen to 1/4


@public
def estimate_coil_maps(
    grid: Grid,
    trajectory: Trajectory,
    kspace: Tensor,
    *,
    resolution: int = _RESOLUTION,
    iterations: int = _ALTERNATIONS,
) -> Tensor:
    """Minimise Σ_c ‖E(s_c x) - y_c‖² over smooth maps s and an image x, on the centre of k-space.

    The maps have a root sum of squares of 1 everywhere. They are not differentiable.

    Args:
        grid: the image grid.
        trajectory: sample positions.
        kspace: `(..., coils, samples)`; each entry of the leading axes gets its own maps.
        resolution: size of the coarse grid on which the fit runs.
        iterations: alternations between maps and image.

    Returns:
        `(..., coils, *grid.shape)`.
    """
    return fit_coil_maps(grid, trajectory, kspace, OperatorCache(), resolution, iterations)


def fit_coil_maps(
    grid: Grid,
    trajectory: Trajectory,
    kspace: Tensor,
    cache: OperatorCache,
    resolution: int = _RESOLUTION,
    iterations: int = _ALTERNATIONS,
) -> Tensor:
    """Estimate coil maps as `estimate_coil_maps` does, taking the NUFFTs from `cache`."""
    require_match(grid, trajectory)
    require_shared(trajectory, "estimate_coil_maps (Trajectory.concatenate joins frames)")
    require_positive(resolution=resolution, iterations=iterations)
    require_trailing("k-space", torch.atleast_2d(kspace), (len(trajectory.k),), "samples")
    require_finite("k-space", kspace)
    with torch.no_grad(), full_precision():
        data = as_complex(torch.atleast_2d(kspace))
        fit = _CoarseFit(grid, trajectory.to(data.device), resolution, data, cache)
        maps = fit(data.reshape(-1, *data.shape[-2:]), iterations)
    return without_derivative("estimate_coil_maps", maps.reshape(*data.shape[:-1], *grid.shape), kspace, trajectory.k)


class _CoarseFit:
    """The joint fit on a coarse grid. Each map is a sum of cosines, which can then be evaluated on the full grid."""

    def __init__(self, grid: Grid, trajectory: Trajectory, resolution: int, like: Tensor, cache: OperatorCache) -> None:
        self.coarse_grid = Grid([min(size, resolution) for size in grid.shape], grid.fov)
        # Where k-space is cropped, a margin leaves room for the spectrum of a map, which widens that of the image.
        reach = [(0.4 if size > resolution else 0.5) * min(size, resolution) + 1e-3 for size in grid.shape]
        cycles_per_fov = trajectory.k * trajectory.k.new_tensor(grid.fov)
        self.is_central = (cycles_per_fov.abs() <= trajectory.k.new_tensor(reach)).all(1)
        if self.is_central.sum() < _FEWEST_SAMPLES:
            raise InputError("Too few samples lie near the centre of k-space to estimate coil maps; supply maps.")
        centre = Trajectory(trajectory.k[self.is_central], trajectory.times[self.is_central])
        self.operator = cache.operator(self.coarse_grid, centre)
        # Density weights make both inner problems well conditioned.
        self.weights = density_weights(self.coarse_grid, centre, cache).to(like.real.dtype)
        self.normal = ToeplitzNormal(model_of(self.operator, like).plan.encodings[0], self.weights)
        cosine_counts = [max(1, min(size, resolution // 2)) for size in grid.shape]
        self.coarse_basis = [_cosines(size, count, like) for size, count in zip(self.coarse_grid.shape, cosine_counts)]
        self.fine_basis = [_cosines(size, count, like) for size, count in zip(grid.shape, cosine_counts)]

    def __call__(self, kspace: Tensor, iterations: int) -> Tensor:
        """Fit maps, `(slices, coils, *grid.shape)`, to k-space, `(slices, coils, samples)`.

        A slice without signal gets uniform maps.
        """
        coils = kspace.shape[1]
        peaks = kspace.abs().amax((1, 2), keepdim=True)
        uniform = kspace.new_full((*kspace.shape[:2], *(len(axis) for axis in self.fine_basis)), coils**-0.5)
        if coils == 1:
            return uniform
        centre = kspace[..., self.is_central] / torch.where(peaks > 0, peaks, 1) * self.weights
        coefficients = each(partial(self._alternate, iterations), self.operator.adjoint(centre[:, :, None]))
        coefficients = torch.where(per_frame(peaks > 0, self.coarse_grid.ndim - 1), coefficients, 0)
        maps = along_axes(coefficients, self.fine_basis) + 1e-9 * uniform
        return maps * squared_magnitude(maps).sum(1, keepdim=True).rsqrt()

    def _alternate(self, iterations: int, gridded: Tensor) -> Tensor:
        """Fit one slice's maps and image in turn, and return the maps' cosine coefficients.

        `gridded` holds the coils' density-compensated adjoint images, `(coils, *coarse_grid.shape)`.
        """
        ndim = self.coarse_grid.ndim
        gridded = gridded / typical(gridded.norm(dim=0))
        image = torch.polar(gridded.norm(dim=0), common_phase(gridded))
        coefficients = None
        for iteration in range(iterations):
            # Very smooth maps come first, so that aliasing is resolved in the image and not absorbed by them.
            weight = _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** ((iteration + 1) / iterations)
            coefficients = self._fit_maps(gridded, image, coefficients, weight)
            if iteration + 1 < iterations:
                image = self._fit_image(gridded, along_axes(coefficients, self.coarse_basis), image, ndim)
        assert coefficients is not None
        return coefficients

    def _fit_maps(self, gridded: Tensor, image: Tensor, initial: Tensor | None, weight: float) -> Tensor:
        """Update the maps' cosine coefficients for a fixed `image`, with `weight` on their Sobolev norm."""
        analysis = [axis.T for axis in self.coarse_basis]

        def hessian(coefficients: Tensor) -> Tensor:
            blurred = self.normal((image * along_axes(coefficients, self.coarse_basis))[None])[0]
            return along_axes(image.conj() * blurred, analysis) + weight * coefficients

        # The Sobolev weights spread the Hessian's diagonal over decades; dividing by it undoes that.
        diagonal = along_axes(squared_magnitude(image), [axis.square() for axis in analysis]) + weight + 2e-4
        return conjugate_gradient(
            hessian,
            along_axes(image.conj() * gridded, analysis),
            image.ndim,
            tolerance=1e-4,
            max_iterations=_INNER_ITERATIONS,
            preconditioner=lambda residual: residual / diagonal,
            initial=initial,
        ).value

    def _fit_image(self, gridded: Tensor, maps: Tensor, initial: Tensor, ndim: int) -> Tensor:
        """Update the image for fixed `maps`: a SENSE reconstruction with a small Tikhonov penalty."""
        return conjugate_gradient(
            lambda image: (maps.conj() * self.normal((maps * image)[None])[0]).sum(0) + 1e-3 * image,
            (maps.conj() * gridded).sum(0),
            ndim,
            tolerance=1e-4,
            max_iterations=_INNER_ITERATIONS,
            initial=initial,
        ).value


def _cosines(size: int, count: int, like: Tensor) -> Tensor:
    """Return `count` cosines across the field of view, `(size, count)`. Unlike a Fourier series, they need not wrap.

    Higher orders are scaled down, so that the plain norm of a map's coefficients is its Sobolev norm.
    """
    index = torch.arange(max(size, count), device=like.device, dtype=like.real.dtype)
    position = (index[:size] - size // 2) / size + 0.5
    order = index[:count]
    sobolev = (1 + (order / _SOBOLEV_WIDTH) ** 2) ** -2
    return torch.cos(math.pi * position[:, None] * order) * sobolev / math.sqrt(2 * count)
