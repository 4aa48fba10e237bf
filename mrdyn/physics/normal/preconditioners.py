"""Approximate inverses of the Hessian, shared by the frames of each group of an encoding.

The weights of their `curvatures` have an axis for the groups.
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

_SPARSE = 5  # voxels for each sample, beyond what coils unfold
_PADDING = 1.15  # keeps opposite edges of the mask apart; more saves no iteration
_SPECTRUM_FLOOR = 0.3  # of the mean; lower floors amplify frequencies that the mask couples to others


def factored_inverse(normal: DenseNormal, curvatures: Sequence[Curvature]) -> Apply:
    """The inverse of AᴴWA plus the `curvatures`, exact for the frames' mean map."""
    encoding, sampler = normal.encoding, normal.encoding.sampler

    def hessians() -> Hermitian:
        matrices = normal.mean_matrices()
        for curvature in curvatures:
            add_curvature(matrices, encoding.voxels, curvature)
        return matrices

    inverse = cholesky_inverse(hessians, sampler.tolerance)
    # A frame differs from the mean mostly by the phase that its own map has built up at the echo.
    turns = SpatialFactors(sampler.echo_time[None], 1j * encoding.offsets.imag, sampler)[:, :]

    def solve(images: Tensor) -> Tensor:
        rows = pack(encoding, images).mul_(turns)
        return unpack(encoding, inverse(rows.view(encoding.groups, -1, rows.shape[2])).view_as(rows) * turns.conj())

    return solve


def add_curvature(matrices: Hermitian, voxels: Tensor, curvature: Curvature, start: int = 0) -> None:
    """Add a penalty's Cᵀ diag(weights) C to `matrices`, whose rows from `start` on are the flat indices `voxels`.

    The weights have an axis for the matrices, and are zero where a difference is not valid.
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
    """About the diagonal of AᴴWA, `(groups, *box)`, with each voxel's decay taken at the mean time."""
    times, rates = encoding.sampler.times, encoding.grouped(encoding.rates.real).mean(1)
    mean_time = (sample_weights * times).sum() / sample_weights.sum()
    decay = torch.exp(-2 * mean_time * rates) * sample_weights.sum() / encoding.grid.size
    power = squared_magnitude(encoding.coil_maps).sum(1)
    return power * decay.to(power.dtype)


def circulant_inverse(
    encoding: Encoding, curvatures: Sequence[Curvature], weights: Tensor, voxel_weights: Tensor | None = None
) -> Apply:
    """T. Chan's circulant for the sampling density plus the penalty, between diagonal scalings.

    It roughly inverts Vᴴ AᴴWA V plus the `curvatures`, for sample `weights` W and `voxel_weights` V, `grid.shape`.
    """
    ndim, box = encoding.grid.ndim, encoding.box
    periods = tuple(next_fast_len(round(_PADDING * size), real=True) for size in box)
    axes, masks = image_axes(ndim), encoding.masks[encoding.crop]

    # A triangular window keeps the smoothed density positive.
    kernel = point_spread(encoding, weights[None] * (encoding.grid.size / weights.sum()), box)[0]
    for axis, size in enumerate(box):
        offsets = torch.arange(size, device=kernel.device) - size // 2
        kernel = kernel * per_frame(1 - offsets.abs() / (size / 2), ndim - axis - 1)
    margins = [(period // 2 - size // 2, (period + 1) // 2 - (size + 1) // 2) for size, period in zip(box, periods)]
    kernel = functional.pad(kernel, [margin for pair in reversed(margins) for margin in pair])
    # Samples that lie far apart each have an eigenvalue of their own, so only a density well above theirs stands out.
    sparsity = encoding.grid.size / len(weights)
    density = spectrum(kernel, ndim).clamp_min(0) / (sparsity if sparsity > _SPARSE else 1) + _SPECTRUM_FLOOR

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
    level = roughness.mean(axes, keepdim=True)
    scale = masks * ((1 + level) / (diagonal + typical * (level + 0.01))).sqrt()
    if voxel_weights is None:
        # The density describes the image at the echo; the field's slope shifts that of any other time.
        angle = (-encoding.sampler.echo_time * encoding.grouped(encoding.rates.imag).mean(1)).to(scale.dtype)
        scale = scale * torch.complex(angle.cos(), angle.sin())
    inverse = (1 / (density + roughness)).to(kernel.dtype).reshape(-1, 1, *periods)
    scale, inside = scale.to(kernel.dtype)[:, None], (..., *map(slice, box))
    conjugate = scale.conj().resolve_conj()

    def solve(images: Tensor) -> Tensor:
        stack = images.reshape(encoding.groups, -1, *encoding.grid.shape)
        result = torch.zeros_like(stack)
        (blocks,) = tiles(stack.shape[1:2], encoding.sampler.workspace // (8 * inverse.nbytes))
        for block in blocks:
            spectra = torch.fft.fftn(stack[:, block][encoding.crop] * scale, s=periods, dim=axes).mul_(inverse)
            result[:, block][encoding.crop] = torch.fft.ifftn(spectra, dim=axes)[inside] * conjugate
        return result.reshape(images.shape)

    return solve
