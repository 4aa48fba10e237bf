"""Approximate inverses of the Hessian, shared by all frames of an encoding."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrdyn.physics.dense import DenseNormal, pack, unpack
from mrdyn.physics.encoding import Encoding
from mrdyn.physics.plan import Apply
from mrdyn.physics.precision import squared_magnitude
from mrdyn.physics.toeplitz import padded_shape, point_spread, spectrum
from mrdyn.sampling.grid import image_axes
from mrdyn.sampling.trajectory import Trajectory, echo_time_of
from mrdyn.solvers.differences import Curvature

_SPECTRUM_FLOOR = 0.3  # of the mean; lower floors amplify frequencies that the mask couples to others


def factored_inverse(normal: DenseNormal, curvatures: Sequence[Curvature]) -> Apply:
    """The inverse of AᴴWA plus the `curvatures`, exact for the frames' mean map."""
    encoding = normal.encoding
    matrix = normal.mean_matrix()
    for differences, weights in curvatures:
        differences.add_to(matrix, encoding.voxels, weights)
    solve = cholesky_inverse(matrix, encoding.sampler.tolerance)
    return lambda images: unpack(encoding, solve(pack(encoding, images)))


def cholesky_inverse(matrix: Tensor, tolerance: float) -> Apply:
    """Factor a Hermitian matrix whose entries err by `tolerance`, and solve for rows `(..., size)`.

    The diagonal is raised, in place, until the errors no longer make the matrix indefinite.
    """
    diagonal = matrix.diagonal()
    shift = max(tolerance, 1e-5) * (diagonal.real + diagonal.real.mean() / 100)
    shift = torch.where(shift > 0, shift, 1)
    for attempt in range(12):
        diagonal.add_(shift * 4**attempt)
        # The transpose is in LAPACK's order already, and is the matrix that acts on rows.
        factor, failure = torch.linalg.cholesky_ex(matrix.T)
        if not failure:
            break

    def solve(rows: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, rows.reshape(-1, len(factor)).mH, upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True).mH.reshape(rows.shape).resolve_conj()

    return solve


def sensitivity(encoding: Encoding, sample_weights: Tensor) -> Tensor:
    """About the diagonal of AᴴWA in the box, with each voxel's decay taken at the mean time."""
    times = encoding.sampler.times
    mean_time = (sample_weights * times).sum() / sample_weights.sum()
    decay = torch.exp(-2 * mean_time * encoding.rates.real.mean(0)) * sample_weights.sum() / encoding.grid.size
    power = squared_magnitude(encoding.coil_maps).sum(0)
    return power * decay.to(power.dtype)


def circulant_inverse(
    encoding: Encoding, curvatures: Sequence[Curvature], weights: Tensor, voxel_weights: Tensor | None = None
) -> Apply:
    """T. Chan's circulant for the sampling density plus the penalty, between diagonal scalings.

    It roughly inverts Vᴴ AᴴWA V plus the `curvatures`, for sample `weights` W and `voxel_weights` V, `grid.shape`.
    """
    ndim, box, padded = encoding.grid.ndim, encoding.box, padded_shape(encoding.box)
    axes, mask = image_axes(ndim), encoding.mask[encoding.crop]

    # A triangular window keeps the smoothed density positive. Every second point of its spectrum would do
    # for a periodic box; the doubled grid keeps opposite edges of the mask apart.
    kernel = point_spread(encoding, weights[None] * (encoding.grid.size / weights.sum()))[0]
    for axis, (size, length) in enumerate(zip(box, padded)):
        offsets = torch.arange(length, device=kernel.device) - length // 2
        kernel = kernel * (1 - offsets.abs() / (size / 2)).clamp_min(0).reshape(-1, *(1,) * (ndim - axis - 1))
    density = spectrum(kernel, ndim).clamp_min(0) + _SPECTRUM_FLOOR

    diagonal = sensitivity(encoding, weights)
    if voxel_weights is not None:
        diagonal = diagonal * squared_magnitude(voxel_weights[encoding.crop])
    count = len(encoding.voxels)
    typical = (diagonal.sum() / count).clamp_min(torch.finfo(diagonal.dtype).tiny)
    roughness = torch.zeros_like(density)
    for differences, parts in curvatures:
        mean = sum(part.sum() for part in parts) / (count * max(1, len(parts)))
        roughness = roughness + mean / typical * differences.spectrum(padded, kernel)
    inverse = 1 / (density + roughness)
    scale = mask * ((1 + roughness.mean()) / (diagonal + typical * (roughness.mean() + 0.01))).sqrt()
    if voxel_weights is None:
        # The density describes the image at the echo; the field's slope shifts that of any other time.
        centre = echo_time_of(Trajectory(encoding.sampler.k, encoding.sampler.times))
        angle = (-centre * encoding.rates.imag.mean(0)).to(scale.dtype)
        scale = scale * torch.complex(angle.cos(), angle.sin())
    inside = (..., *map(slice, box))

    def solve(images: Tensor) -> Tensor:
        spectra = torch.fft.fftn(images[encoding.crop] * scale, s=padded, dim=axes).mul_(inverse)
        result = torch.zeros_like(images)
        result[encoding.crop] = torch.fft.ifftn(spectra, dim=axes)[inside] * scale.conj()
        return result

    return solve
