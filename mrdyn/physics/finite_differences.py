"""Finite differences within a mask."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional


class Curvature(NamedTuple):
    """A penalty's Hessian within each frame, Cᵀ diag(weights) C, in the form that preconditioners take.

    `weights` has one tensor for each axis of `differences`.
    """

    differences: "Differences"
    weights: list[Tensor]


class Differences:
    """C: differences of one order along each image axis, wherever all the voxels touched are in the mask.

    Order 0 is the identity within the mask. Results are lists with one tensor for each axis.

    Args:
        order: 0, 1 or 2.
        ndim: number of image axes.
        mask: `(..., *image)`, boolean.
    """

    def __init__(self, order: int, ndim: int, mask: Tensor) -> None:
        self.order = order
        self.ndim = ndim
        self.shape = mask.shape[-ndim:]
        # An axis that is too short for the stencil is left out. The identity needs one axis, and any would do.
        self.axes = [axis for axis in range(-ndim, 0) if mask.shape[axis] > order] if order else [-1]
        self.stencil = [(-1) ** (order - tap) * math.comb(order, tap) for tap in range(order + 1)]
        self.valid = [torch.stack(self.taps(mask, axis)).all(0) for axis in self.axes]

    def __call__(self, images: Tensor) -> list[Tensor]:
        """Return C x, which is zero wherever a difference touches a voxel outside the mask."""
        return [images.diff(n=self.order, dim=axis) * valid for axis, valid in zip(self.axes, self.valid)]

    def transpose(self, parts: Sequence[Tensor], like: Tensor) -> Tensor:
        """Return Cᵀ d, for `parts` that are zero where a difference is not valid.

        If no axis is long enough for a difference, the result is zeros of the shape of `like`.
        """
        padded = (functional.pad(part, [0, 0] * (-axis - 1) + [self.order] * 2) for axis, part in zip(self.axes, parts))
        along = [part.diff(n=self.order, dim=axis) for axis, part in zip(self.axes, padded)]
        if not along:
            along = [torch.zeros_like(like)]
        total = sum(along[1:], along[0])
        return -total if self.order % 2 else total

    def detach(self) -> Self:
        """Return the same differences outside the autograd graph."""
        return self

    def within_frames(self, weights: list[Tensor]) -> Curvature:
        """Return the part of Cᵀ diag(weights) C that couples no two frames."""
        return Curvature(self, weights)

    def normal(self, images: Tensor) -> Tensor:
        """Return CᵀC x."""
        return self.transpose(self(images), images)

    def spectrum(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """Return the eigenvalues of CᵀC on a periodic grid of `shape`, in FFT order."""
        result = like.new_zeros(tuple(shape), dtype=like.dtype.to_real())
        for axis in self.axes:
            frequency = torch.fft.fftfreq(shape[axis], device=like.device, dtype=result.dtype)
            response = (2 * torch.sin(math.pi * frequency)) ** (2 * self.order)
            result = result + response.reshape(-1, *(1,) * (-axis - 1))
        return result

    def taps(self, values: Tensor, axis: int) -> list[Tensor]:
        """Return, for each entry of the stencil, the view of `values` that it multiplies along `axis`."""
        return [values.narrow(axis, tap, values.shape[axis] - self.order) for tap in range(self.order + 1)]


class FrameDifferences(Differences):
    """Differences from frame to frame, along the axis before the image axes.

    `phase` holds factors exp(i φ), `(..., frames, *image)`. The images are multiplied by their conjugates first, so
    that a known phase is not penalised.
    """

    def __init__(self, order: int, ndim: int, mask: Tensor, frames: int, phase: Tensor | None) -> None:
        super().__init__(order, ndim, mask)
        self.identity = Differences(0, ndim, mask)
        self.phase = phase
        self.axes = [-ndim - 1]
        masks = mask.expand(*mask.shape[: -ndim - 1], frames, *self.shape)
        self.valid = [torch.stack(self.taps(masks, -ndim - 1)).all(0)]

    def __call__(self, images: Tensor) -> list[Tensor]:
        return super().__call__(images if self.phase is None else images * self.phase.conj())

    def transpose(self, parts: Sequence[Tensor], like: Tensor) -> Tensor:
        result = super().transpose(parts, like)
        return result if self.phase is None else result * self.phase

    def detach(self) -> Self:
        other = copy.copy(self)
        other.phase = None if self.phase is None else self.phase.detach()
        return other

    def within_frames(self, weights: list[Tensor]) -> Curvature:
        # Only the diagonal stays within a frame. The binomial coefficient is the sum of the stencil's squares.
        diagonal = weights[0].mean(-self.ndim - 1, keepdim=True) * math.comb(2 * self.order, self.order)
        return Curvature(self.identity, [diagonal])
