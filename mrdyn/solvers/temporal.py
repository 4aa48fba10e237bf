"""Penalties across frames, which run along the last leading axis."""

from functools import partial

import torch
from torch import Tensor

from mrdyn.checks import InputError, broadcast_leading, public, require_choice, require_finite, require_trailing
from mrdyn.physics.finite_differences import FrameDifferences
from mrdyn.solvers.penalties import Layout, Weighted
from mrdyn.solvers.terms import ProximalTerm, Term

_SMALLEST_EIGENVALUE = 1e-200  # the floor of the Gram matrix's eigenvalues, so that no singular value is zero


class _AcrossFrames(Weighted):
    """A penalty that couples frames, after a known `phase` of each frame, in radians, has been taken out."""

    phase: Tensor | None

    def __init__(self, weight: float | Tensor, delta: float | Tensor | None, phase: Tensor | None) -> None:
        super().__init__(weight, delta)
        if phase is not None and phase.is_complex():
            raise InputError("phase is complex; give its angle, in radians.")
        self._hold("phase", phase)

    def _rotation(self, layout: Layout, fewest: int) -> Tensor | None:
        """Check that there are at least `fewest` frames, and return exp(i phase), or None if there is no phase."""
        if not layout.leading or layout.leading[-1] < fewest:
            raise InputError(
                f"{type(self).__name__} needs {fewest} or more frames, and the leading axes are "
                f"{tuple(layout.leading)}; give k-space as (..., frames, coils, samples)."
            )
        if self.phase is None:
            return None
        require_trailing("phase", self.phase, (layout.leading[-1], *layout.mask.shape[-layout.ndim :]), "frames, grid")
        require_finite("phase", self.phase)
        if broadcast_leading(images=layout.leading, phase=self.phase.shape[: -layout.ndim]) != tuple(layout.leading):
            raise InputError(
                f"phase has shape {tuple(self.phase.shape)}, with more leading axes than the images; drop them."
            )
        return torch.exp(1j * self.phase.to(layout.mask.device)).to(layout.dtype)


class TemporalSmoothness(_AcrossFrames):
    """weight · Σ ψ(|D x|), where D takes differences from frame to frame, along the last leading axis.

    Args:
        weight: a number or a map, as in `Roughness`.
        order: 1 or 2.
        delta: Fair's δ, in the image's units, which lets larger changes through. Without it, ψ(d) = d² / 2.
        phase: `(..., frames, *grid.shape)` in radians: a known phase of each frame, which is not penalised.
    """

    @public
    def __init__(
        self,
        weight: float | Tensor,
        *,
        order: int = 1,
        delta: float | Tensor | None = None,
        phase: Tensor | None = None,
    ) -> None:
        super().__init__(weight, delta, phase)
        require_choice("order", order, (1, 2))
        self.order = order

    def _terms(self, layout: Layout) -> list[Term]:
        rotation = self._rotation(layout, self.order + 1)
        ndim = layout.ndim
        weight, delta = self._fitted(layout)
        if delta is not None and delta.shape[-ndim - 1 : -ndim].numel() > 1:
            raise InputError("delta differs from frame to frame; give one for the whole series.")
        differences = FrameDifferences(self.order, ndim, layout.mask, layout.leading[-1], rotation)
        return [Term(differences, weight if weight.ndim > ndim else weight[None], delta)]


class LowRank(_AcrossFrames):
    """The nuclear norm: weight times the sum of the singular values of the matrix of frames by voxels.

    Args:
        weight: a number, in the units of the image times the root of the number of voxels.
        phase: as in `TemporalSmoothness`.
    """

    @public
    def __init__(self, weight: float | Tensor, *, phase: Tensor | None = None) -> None:
        super().__init__(weight, None, phase)
        if self.weight.numel() > 1:
            raise InputError(f"LowRank's weight has shape {tuple(self.weight.shape)}; give one number.")

    def _terms(self, layout: Layout) -> list[ProximalTerm]:
        weight = self._fitted(layout)[0].sum()  # its one entry, without axes
        rotation = self._rotation(layout, fewest=2)
        return [ProximalTerm(partial(_shrunk, weight, rotation, layout.ndim))]


def _shrunk(weight: Tensor, rotation: Tensor | None, ndim: int, images: Tensor, step: Tensor) -> Tensor:
    """Return `images` with their singular values soft-thresholded by τ = `weight * step`.

    For the matrix X of frames by voxels this is f(G) X, with the Gram matrix G = X Xᴴ and f(g) = (1 - τ / √g)₊.

    Autograd's derivative of an SVD is infinite at equal singular values, so f(G) is written as its own first-order
    expansion about constant eigenvectors, with the divided differences of Daleckii and Krein.
    """
    rows = (images if rotation is None else images * rotation.conj()).flatten(-ndim).to(torch.complex128)
    gram = rows @ rows.mH
    threshold = (weight * step).double()
    values, vectors = torch.linalg.eigh(gram.detach())
    singular = values.clamp_min(_SMALLEST_EIGENVALUE).sqrt()
    fixed_threshold = threshold.detach()
    is_kept = singular > fixed_threshold
    inverse = torch.where(is_kept, 1 / singular, 0)
    factors = is_kept.double() - fixed_threshold * inverse  # f at each eigenvalue
    gaps = values[..., :, None] - values[..., None, :]
    # The divided differences of f. Between two kept or two dropped values there is a closed form, which also holds
    # where they are equal. Between a kept and a dropped one the gap is not zero.
    same_side = (
        fixed_threshold
        * inverse[..., :, None]
        * inverse[..., None, :]
        / (singular[..., :, None] + singular[..., None, :])
    )
    across = (factors[..., :, None] - factors[..., None, :]) / torch.where(gaps == 0, 1, gaps)
    slopes = torch.where(is_kept[..., :, None] == is_kept[..., None, :], same_side, across)
    # A tensor minus its detached self is zero, but carries the derivative.
    diagonal = torch.diag_embed(factors - (threshold - fixed_threshold) * inverse)
    in_eigenbasis = diagonal + slopes * (vectors.mH @ (gram - gram.detach()) @ vectors)
    result = (vectors @ in_eigenbasis @ vectors.mH @ rows).to(images.dtype).reshape(images.shape)
    return result if rotation is None else result * rotation
