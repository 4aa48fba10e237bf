"""Coil mixing: noise whitening and coil compression."""

import torch
from torch import Tensor

from mrdyn.checks import InputError, public, require_finite
from mrdyn.physics.precision import as_complex, full_precision

_LEAST_NOISE_SAMPLES = 4  # per coil; with fewer, `coil_mixing` does not whiten


@public
@full_precision()
def whiten(kspace: Tensor, noise: Tensor) -> Tensor:
    """Mix coils so that their noise is uncorrelated and equal, keeping its mean power.

    Args:
        kspace: `(..., coils, samples)`.
        noise: `(coils, count)`, samples taken without excitation. A coil with no noise at all is set to zero.
    """
    if noise.ndim != 2 or kspace.ndim < 2 or len(noise) != kspace.shape[-2] or noise.shape[1] < len(noise):
        raise InputError(
            f"The noise has shape {tuple(noise.shape)} and k-space {tuple(kspace.shape)}; give noise as "
            "(coils, count) for the same coils, with more samples than coils."
        )
    require_finite("The noise", noise)
    if not noise.any():
        raise InputError("The noise is all zeros; leave whitening out.")
    noise = noise.to(kspace.device, torch.complex128)
    powers, modes = torch.linalg.eigh(noise @ noise.mH)
    alive = powers > 1e-10 * powers[-1]
    gains = torch.where(alive, (powers.mean() / torch.where(alive, powers, 1)).sqrt(), 0)
    kspace = as_complex(kspace)
    return ((modes * gains) @ modes.mH).to(kspace.dtype) @ kspace


@public
@full_precision()
def compress_coils(kspace: Tensor, coils: int, *, calibration: Tensor | None = None) -> Tensor:
    """Keep the strongest virtual coils: `(..., all coils, samples)` to `(..., coils, samples)`.

    Args:
        kspace: the data, best whitened first.
        coils: how many to keep.
        calibration: `(..., all coils, samples)`, the data that define the virtual coils; `kspace` by
            default. Pass the same calibration data for all scans that share coil maps.
    """
    kspace = as_complex(kspace)
    return principal_coils(kspace if calibration is None else calibration, coils).to(kspace) @ kspace


def principal_coils(values: Tensor, coils: int) -> Tensor:
    """Return the matrix, `(coils, all coils)`, onto the principal components of `(..., all coils, count)`."""
    if not 1 <= coils <= values.shape[-2]:
        raise InputError(f"Cannot keep {coils} of {values.shape[-2]} coils; ask for 1 to {values.shape[-2]}.")
    rows = values.movedim(-2, 0).flatten(1).to(torch.complex128)
    modes = torch.linalg.eigh(rows @ rows.mH).eigenvectors.flip(1)[:, :coils]
    # Eigenvectors come with an arbitrary phase; fixing it makes results repeatable and differentiable.
    return (modes * modes.gather(0, modes.abs().argmax(0, keepdim=True)).sgn().conj()).mH


def coil_mixing(kspace: Tensor, noise: Tensor | None, virtual_coils: int | None) -> Tensor:
    """Return the coil whitening and compression matrix, `(virtual coils, coils)`, for `(..., coils, samples)`.

    Whitening is left out if `noise`, `(coils, count)`, is missing, zero or too short. Compression is left out unless
    `virtual_coils` is less than the number of coils.
    """
    coils = kspace.shape[-2]
    mixing = torch.eye(coils, dtype=kspace.dtype, device=kspace.device)
    if noise is not None and noise.any() and noise.shape[1] >= _LEAST_NOISE_SAMPLES * coils:
        mixing = whiten(mixing, noise)
    if virtual_coils is not None and virtual_coils < coils:
        mixing = principal_coils(mixing @ kspace, virtual_coils).to(mixing) @ mixing
    return mixing
