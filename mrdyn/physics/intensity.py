"""The intensity scale of images, so that settings need not depend on the scanner's units."""

import torch
from torch import Tensor

from mrdyn.sampling.grid import image_axes, per_frame


def typical(values: Tensor, ndim: int | None = None) -> Tensor:
    """The typical size of the non-negative `values` where they are large: their mean, weighted by themselves.

    With `ndim`, there is one for each image of that many axes, and it broadcasts against the images.
    """
    rows = values.flatten(-ndim if ndim else 0)
    peak = rows.detach().amax(-1, keepdim=True)
    scaled = rows / torch.where(peak > 0, peak, 1)
    return per_frame(peak[..., 0] * scaled.square().sum(-1) / scaled.sum(-1).clamp_min(1), ndim or 0)


def unit_of(values: Tensor, ndim: int) -> Tensor:
    """A power of two near the largest entry of each image of `ndim` axes. In that unit no square overflows."""
    parts = as_real(values)
    peak = torch.maximum(parts.amax(image_axes(ndim), keepdim=True), -parts.amin(image_axes(ndim), keepdim=True))
    return torch.where(peak > 0, peak, 1).log2().round().clamp(-120, 120).exp2()


def as_real(values: Tensor) -> Tensor:
    """A view with the real and imaginary parts side by side along the last axis."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2) if values.is_complex() else values
