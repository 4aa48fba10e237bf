"""Spatial phase unwrapping by weighted least squares (Ghiglia and Romero 1994)."""

import math

import torch
from torch import Tensor

from mrdyn.physics.finite_differences import Differences
from mrdyn.solvers.conjugate_gradient import conjugate_gradient


def wrap(phase: Tensor) -> Tensor:
    """Wrap `phase` into [-pi, pi)."""
    return torch.remainder(phase + math.pi, 2 * math.pi) - math.pi


def unwrap(phase: Tensor, weights: Tensor) -> Tensor:
    """Add whole turns to one image's `phase` so that it is continuous where `weights` (0 to 1) is high.

    The overall number of turns is that which brings the weighted mean nearest to zero.
    """
    differences = Differences(1, phase.ndim, torch.ones_like(phase, dtype=torch.bool))
    steps = [wrap(part) for part in differences(phase)]
    # A step near half a turn is as likely noise as field, so it is trusted less.
    trust = [
        torch.minimum(*weights.unfold(axis, 2, 1).unbind(-1)) * torch.cos(step / 2) ** 4
        for axis, step in zip(differences.axes, steps)
    ]
    smooth = _integrated(steps, trust, phase, weights)
    smooth = smooth + (weights * torch.exp(1j * (phase - smooth))).sum().angle()
    unwrapped = smooth + wrap(phase - smooth)
    mean = (weights * unwrapped).sum() / weights.sum().clamp_min(1e-30)
    return unwrapped - 2 * math.pi * torch.round(mean / (2 * math.pi))


def common_phase(images: Tensor) -> Tensor:
    """Return the phase in radians that coil images, `(coils, *grid.shape)`, share from voxel to voxel.

    The images must be scaled to a typical magnitude of 1. Any fixed combination of coils may vanish somewhere, and its
    phase then winds round that point. This phase is integrated from the steps between neighbours, so it cannot wind.
    """
    products = [
        (images.narrow(axis, 1, size - 1) * images.narrow(axis, 0, size - 1).conj()).sum(0)
        for axis, size in enumerate(images.shape)
        if axis and size > 1
    ]
    power = images.norm(dim=0).square().clamp_max(1)
    steps = [product.angle() for product in products]
    trust = [product.abs().clamp_max(1) + 1e-3 for product in products]
    return _integrated(steps, trust, torch.zeros_like(power), power + 1e-3)


def _integrated(steps: list[Tensor], trust: list[Tensor], phase: Tensor, weights: Tensor) -> Tensor:
    """Return the map whose differences along each axis best match `steps`, weighted by `trust`, starting at `phase`."""
    differences = Differences(1, phase.ndim, torch.ones_like(phase, dtype=torch.bool))
    # A faint pull towards the start settles regions that no trusted path reaches.
    anchor = 1e-5 * weights + 1e-7
    diagonal = 2 * phase.ndim * weights + 1e-3

    def weighted_transpose(parts: list[Tensor]) -> Tensor:
        return differences.transpose([weight * part for weight, part in zip(trust, parts)], phase)

    return conjugate_gradient(
        lambda x: weighted_transpose([x.diff(dim=axis) for axis in differences.axes]).addcmul(anchor, x),
        weighted_transpose(steps) + anchor * phase,
        phase.ndim,
        tolerance=1e-4,
        max_iterations=6 * max(phase.shape),
        preconditioner=lambda residual: residual / diagonal,
        has_cheap_steps=True,
        initial=phase,
    ).value
