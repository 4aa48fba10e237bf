"""A field map from two images with opposite phase encodings (Andersson et al., NeuroImage 20, 2003).

The map f is that under which the two images, each unwarped with its Jacobian, are the same:

    minimise  ‖ J₁ I₁(x + s₁ f) - J₂ I₂(x + s₂ f) ‖² + a ‖∇(s f)‖² + b ‖∇²(s f)‖²

It is found by Gauss-Newton steps, from strongly blurred images to sharp ones. The unknown is the shift in voxels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.maps.distortion import PhaseEncoding
from mrdyn.maps.smoothing import along_axes, blur
from mrdyn.motion.poses import estimate_poses
from mrdyn.motion.rigid import Stack, rotation_matrices
from mrdyn.physics.finite_differences import Differences
from mrdyn.physics.intensity import typical
from mrdyn.solvers.conjugate_gradient import conjugate_gradient

# Each level has the standard deviation of its blur in mm, and its number of steps.
_COARSE_LEVELS = ((12.0, 4), (6.0, 4), (3.0, 4))
_FINE_LEVELS = ((3.0, 2), (1.5, 4), (0.0, 4))
# The weights a and b, for images of a typical value of 1. They were set on a simulated pair and on a measured one.
_SLOPE = 0.01
_CURVATURE = 0.1
_ITERATIONS = 12  # of conjugate gradients in each step
_LEAST_MOVEMENT = 0.1  # voxels; what the correction leaves passes for as much, so less is not worth a resampling
_HALVINGS = 4  # of a step that raises the cost


class PairFit(NamedTuple):
    """What a pair gives, on its voxels and in the undistorted space.

    Attributes:
        field_map: in Hz.
        images: the two, corrected, with the head where it lay in the first: `(2, nx, ny, nz)`.
    """

    field_map: Tensor
    images: Tensor


@torch.no_grad()
def fit_reversed_pair(geometry: Geometry, images: Tensor, encodings: Sequence[PhaseEncoding]) -> PairFit:
    """Fit the field to two magnitude `images`, `(2, nx, ny, nz)`, whose `encodings` share their axis."""
    # Distortion keeps the sum of an image, so that is what a difference of gain shows in.
    images = images / images.sum((1, 2, 3), keepdim=True)
    images = images / typical(images)
    unit = max(abs(own.voxels_per_hertz) for own in encodings)
    in_voxels = [PhaseEncoding(own.axis, own.voxels_per_hertz / unit) for own in encodings]
    stack = Stack(geometry.shape, geometry.affine, images)
    shift = _fitted(stack, images, in_voxels, torch.zeros_like(images[0]), _COARSE_LEVELS)
    images = torch.stack([images[0], _second_realigned(stack, images, in_voxels, shift)])
    shift = _fitted(stack, images, in_voxels, shift, _FINE_LEVELS)
    return PairFit(shift / unit, _unwarped(images, in_voxels, shift))


def _second_realigned(stack: Stack, images: Tensor, encodings: Sequence[PhaseEncoding], shift: Tensor) -> Tensor:
    """The second image with the head where it lay in the first. A move along the phase encoding passes for field."""
    first, second = _unwarped(images, encodings, shift)
    poses = estimate_poses(stack, first, second[None], torch.ones_like(first))
    moved = stack.carried(stack.voxels, rotation_matrices(poses[:, 3:]), poses[:, :3])[0] - stack.voxels
    if (moved.norm(dim=-1) * first).sum() < _LEAST_MOVEMENT * first.sum():
        return images[1]
    return stack.realigned(images[1:], poses)[0].clamp_min(0)


def _unwarped(images: Tensor, encodings: Sequence[PhaseEncoding], shift: Tensor) -> Tensor:
    return torch.stack([own.unwarped(image, shift) for own, image in zip(encodings, images)])


def _fitted(
    stack: Stack,
    images: Tensor,
    encodings: Sequence[PhaseEncoding],
    shift: Tensor,
    levels: Sequence[tuple[float, int]],
) -> Tensor:
    voxel_size = 1e3 * float(stack.axes[:, encodings[0].axis].norm())  # mm
    for width, steps in levels:
        level = _Level(blur(images, width / voxel_size, 3) if width else images, encodings)
        for _ in range(steps):
            shift = level.improved(shift)
    return shift


class _Level:
    """The cost at one width of blur."""

    def __init__(self, images: Tensor, encodings: Sequence[PhaseEncoding]) -> None:
        self.images = images
        self.encodings = encodings
        self.dim = encodings[0].dim
        self.slopes = torch.gradient(images, dim=self.dim)[0]
        self.differences = Differences(1, 3, torch.ones_like(images[0], dtype=torch.bool))
        eye = torch.eye(images.shape[self.dim], device=images.device, dtype=images.dtype)
        self.derivative = torch.gradient(eye, dim=0)[0]
        # Cosines are the eigenvectors of the penalty, so it can be inverted exactly as a preconditioner.
        self.cosines, self.eigenvalues = [], images.new_zeros(())
        for size in images.shape[1:]:
            index = torch.arange(size, device=images.device, dtype=images.dtype)
            cosines = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
            self.cosines.append(cosines / cosines.norm(dim=1, keepdim=True))
            self.eigenvalues = self.eigenvalues[..., None] + 2 - 2 * torch.cos(math.pi / size * index)

    def penalty_gradient(self, shift: Tensor) -> Tensor:
        laplacian = self.differences.normal(shift)
        return _SLOPE * laplacian + _CURVATURE * self.differences.normal(laplacian)

    def cost(self, shift: Tensor) -> Tensor:
        first, second = _unwarped(self.images, self.encodings, shift)
        return (first - second).square().sum() + (shift * self.penalty_gradient(shift)).sum()

    def improved(self, shift: Tensor) -> Tensor:
        """One Gauss-Newton step, halved until it lowers the cost."""
        # The difference of the images changes by `by_shift` times the change, plus `by_stretch` times its derivative.
        residual = by_shift = by_stretch = torch.zeros_like(shift)
        for sign, own, image, slope in zip((1, -1), self.encodings, self.images, self.slopes):
            values, slopes = own.pulled_back(torch.stack([image, slope]), shift)
            jacobian = own.jacobian(shift)
            residual = residual + sign * values * jacobian
            by_shift = by_shift + sign * own.voxels_per_hertz * slopes * jacobian
            by_stretch = by_stretch + sign * own.voxels_per_hertz * values * (jacobian > 0)

        def transposed(values: Tensor) -> Tensor:
            return by_shift * values + self._along_axis(by_stretch * values, self.derivative.T)

        def hessian(change: Tensor) -> Tensor:
            of_images = by_shift * change + by_stretch * self._along_axis(change, self.derivative)
            return transposed(of_images) + self.penalty_gradient(change)

        spectrum = (
            _SLOPE * self.eigenvalues + _CURVATURE * self.eigenvalues.square() + 0.1 * by_shift.square().mean() + 1e-9
        )
        inverses = [cosines.T for cosines in self.cosines]
        change = conjugate_gradient(
            hessian,
            -transposed(residual) - self.penalty_gradient(shift),
            3,
            tolerance=1e-2,
            max_iterations=_ITERATIONS,
            preconditioner=lambda values: along_axes(along_axes(values, self.cosines) / spectrum, inverses),
            has_cheap_steps=True,
        ).value
        before = self.cost(shift)
        for _ in range(_HALVINGS):
            if self.cost(shift + change) < before:
                return shift + change
            change = change / 2
        return shift

    def _along_axis(self, values: Tensor, matrix: Tensor) -> Tensor:
        return along_axes(values.movedim(self.dim, -1), [matrix]).movedim(-1, self.dim)
