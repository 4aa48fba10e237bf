"""Approximate inverses of the Hessian, each shared by the frames of one group of an encoding.

The penalties enter as `curvatures`, whose weights have a first axis for the groups.
"""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from mrdyn.physics.autograd_adjoint import Apply
from mrdyn.physics.encoding.arithmetic import Encoding, SpatialFactors, tiles
from mrdyn.physics.finite_differences import Curvature
from mrdyn.physics.normal.dense import DenseNormal, pack, unpack
from mrdyn.physics.normal.hermitian import Hermitian, cholesky_inverse
from mrdyn.physics.normal.toeplitz import point_spread, spectrum
from mrdyn.physics.precision import squared_magnitude
from mrdyn.sampling.grid import image_axes, per_frame

_SPARSE_VOXELS_PER_SAMPLE = 5  # a readout with more voxels than this for each sample is beyond what coils unfold
# The circulant's period over the size of the box. It keeps opposite edges of the mask apart; more saves no iteration.
_PADDING = 1.15
# Added to the sampling density, as a share of its mean. Lower floors amplify frequencies that the mask couples to
# others.
_SPECTRUM_FLOOR = 0.3
_DIAGONAL_FLOOR = 0.01  # added to the diagonal of AᴴWA, as a share of its mean over the mask


def factored_inverse(normal: DenseNormal, curvatures: Sequence[Curvature]) -> Apply:
    """Return a function that applies the inverse of AᴴWA plus the `curvatures`, by a Cholesky factor.

    It is exact for the mean rates of each group's frames.
    """
    encoding = normal.encoding
    sampler = encoding.sampler

    def hessians() -> Hermitian:
        matrices = normal.mean_matrices()
        for curvature in curvatures:
            add_curvature(matrices, encoding.voxels, curvature)
        return matrices

    inverse = cholesky_inverse(hessians, sampler.tolerance)
    # A frame differs from the mean mostly by the phase that its own map has built up at the echo.
    echo_phases = SpatialFactors(sampler.echo_time[None], 1j * encoding.offsets.imag, encoding)[:, :]

    def solve(images: Tensor) -> Tensor:
        rows = pack(encoding, images).mul_(echo_phases)
        return unpack(
            encoding, inverse(rows.view(encoding.groups, -1, rows.shape[2])).view_as(rows) * echo_phases.conj()
        )

    return solve


def add_curvature(matrices: Hermitian, voxels: Tensor, curvature: Curvature, start: int = 0) -> None:
    """Add a penalty's Cᵀ diag(weights) C to `matrices`, in place.

    Row `start + i` of a matrix belongs to the voxel with the flat index `voxels[i]`. The weights have a first axis for
    the matrices, and are zero where a difference is not valid.
    """
    differences, weights = curvature
    numbers = start + torch.arange(len(voxels), device=voxels.device)
    rows = voxels.new_zeros(math.prod(differences.shape)).index_copy(0, voxels, numbers).reshape(differences.shape)
    for axis, weight in zip(differences.axes, weights):
        taps = torch.stack(differences.taps(rows, axis)).flatten(1)
        stencil = weight.new_tensor(differences.stencil)
        places, is_kept = matrices.places(taps[:, None], taps)
        values = weight.flatten(1)[:, None, None] * (stencil.outer(stencil)[..., None] * is_kept)
        matrices.entries.index_add_(1, places.flatten(), values.flatten(1).to(matrices.entries.dtype))


def sensitivity(encoding: Encoding, sample_weights: Tensor) -> Tensor:
    """Estimate the diagonal of AᴴWA, `(groups, *box)`, with each voxel's decay taken at the mean sample time."""
    times = encoding.sampler.times
    r2star = encoding.grouped(encoding.rates.real).mean(1)
    mean_time = (sample_weights * times).sum() / sample_weights.sum()
    decay = torch.exp(-2 * mean_time * r2star) * sample_weights.sum() / encoding.grid.size
    power = squared_magnitude(encoding.coil_maps).sum(1)
    return power * decay.to(power.dtype)


def circulant_inverse(
    encoding: Encoding, curvatures: Sequence[Curvature], weights: Tensor, voxel_weights: Tensor | None = None
) -> Apply:
    """Return a function that roughly inverts Vᴴ AᴴWA V plus the `curvatures`, by FFTs.

    W is the sample `weights`, `(samples,)`, and V the `voxel_weights`, `grid.shape`. The function divides by T. Chan's
    circulant approximation of the sampling density plus the penalty. Before and after, it scales each voxel for its
    sensitivity.
    """
    ndim = encoding.grid.ndim
    box = encoding.box
    periods = tuple(next_fast_len(round(_PADDING * size), real=True) for size in box)
    axes = image_axes(ndim)
    masks = encoding.masks[encoding.crop]

    # A triangular window keeps the smoothed density positive.
    kernel = point_spread(encoding, weights[None] * (encoding.grid.size / weights.sum()), box)[0]
    for axis, size in enumerate(box):
        offsets = torch.arange(size, device=kernel.device) - size // 2
        kernel = kernel * per_frame(1 - offsets.abs() / (size / 2), ndim - axis - 1)
    margins = [(period // 2 - size // 2, (period + 1) // 2 - (size + 1) // 2) for size, period in zip(box, periods)]
    kernel = functional.pad(kernel, [margin for pair in reversed(margins) for margin in pair])
    # In a sparse readout the samples lie far apart, and each has an eigenvalue of its own. The density is then taken
    # relative to that of a lone sample, so that only a density well above it stands out.
    voxels_per_sample = encoding.grid.size / len(weights)
    density_unit = voxels_per_sample if voxels_per_sample > _SPARSE_VOXELS_PER_SAMPLE else 1
    density = spectrum(kernel, ndim).clamp_min(0) / density_unit + _SPECTRUM_FLOOR

    diagonal = sensitivity(encoding, weights)
    if voxel_weights is not None:
        diagonal = diagonal * squared_magnitude(voxel_weights[encoding.crop])
    count = masks.sum(axes, keepdim=True).clamp_min(1)
    typical = diagonal.sum(axes, keepdim=True) / count
    typical = torch.where(typical > 0, typical, 1)
    roughness = torch.zeros_like(density)
    for differences, parts in curvatures:
        mean = sum(part.sum(axes, keepdim=True) for part in parts) / (count * max(1, len(parts)))
        roughness = roughness + mean / typical * differences.spectrum(periods, kernel)
    mean_roughness = roughness.mean(axes, keepdim=True)
    scale = masks * ((1 + mean_roughness) / (diagonal + typical * (mean_roughness + _DIAGONAL_FLOOR))).sqrt()
    if voxel_weights is None:
        # The density holds for the image at the echo time. At any other time the field's gradient shifts the image's
        # spectrum, so the scaling also applies the phase that the off-resonance has built up at the echo.
        angle = (-encoding.sampler.echo_time * encoding.grouped(encoding.rates.imag).mean(1)).to(scale.dtype)
        scale = scale * torch.complex(angle.cos(), angle.sin())
    inverse = (1 / (density + roughness)).to(kernel.dtype).reshape(-1, 1, *periods)
    scale = scale.to(kernel.dtype)[:, None]
    inside = (..., *map(slice, box))
    conjugate = scale.conj().resolve_conj()

    def solve(images: Tensor) -> Tensor:
        stack = images.reshape(encoding.groups, -1, *encoding.grid.shape)
        result = torch.zeros_like(stack)
        (blocks,) = tiles(stack.shape[1:2], encoding.workspace // (8 * inverse.nbytes))
        for block in blocks:
            spectra = torch.fft.fftn(stack[:, block][encoding.crop] * scale, s=periods, dim=axes).mul_(inverse)
            result[:, block][encoding.crop] = torch.fft.ifftn(spectra, dim=axes)[inside] * conjugate
        return result.reshape(images.shape)

    return solve
