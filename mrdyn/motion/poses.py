"""Estimate the head's pose in each frame from magnitudes. `motion.rigid` defines a pose."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.maps.smoothing import blur
from mrdyn.motion.rigid import HEAD_RADIUS, Stack, frames_at_once, rotated, rotation_matrices, rotation_vectors
from mrdyn.motion.splines import Splines, spline_of
from mrdyn.physics.intensity import typical
from mrdyn.physics.precision import full_precision

# From coarse to fine: the blur in voxels, the Gauss-Newton steps, and the most voxels that are used.
_LEVELS = ((2.5, 4, 6000), (1.0, 6, 30000))


@full_precision()
def estimate_poses(stack: Stack, reference: Tensor, frames: Tensor, trust: Tensor) -> Tensor:
    """The poses of the magnitudes `frames`, `(frames, nx, ny, nz)`, since `reference`, whose voxels count by `trust`.

    It is the inverse compositional form of Gauss-Newton, with a smooth gain, since the coils' shading stays with
    the scanner, and Cauchy's weights against artefacts and activation.
    """
    levels = [_Level(stack, reference, trust, *level) for level in _LEVELS]
    poses = []
    for some in frames.split(frames_at_once(frames, reference.numel())):
        rotations = torch.eye(3, device=some.device, dtype=some.dtype).expand(len(some), 3, 3)
        translations = some.new_zeros((len(some), 3))
        for level in levels:
            rotations, translations = level.improved(some, rotations, translations)
        poses.append(torch.cat([translations, rotation_vectors(rotations)], 1))
    return torch.cat(poses)


def likeness(first: Tensor, second: Tensor) -> float:
    """The correlation of the detail in two magnitudes, `(nx, ny, nz)`, which shading and contrast change little."""
    slices = torch.stack([first, second]).movedim(-1, 1)
    slices = slices / typical(slices, 3).clamp_min(1e-30)
    fine, broad = blur(slices, 0.8, 2), blur(slices, 2.0, 2)
    one, other = ((fine - broad) / (broad + 0.3)).flatten(1)
    return float((one * other).sum() / (one.norm() * other.norm()).clamp_min(1e-30))


class _Level:
    def __init__(self, stack: Stack, reference: Tensor, trust: Tensor, width: float, steps: int, most: int) -> None:
        self.stack, self.width, self.steps = stack, width, steps
        smooth = self._smooth(reference)
        slopes = [
            torch.gradient(smooth, dim=a)[0] if size > 1 and (a < 2 or not stack.in_plane) else torch.zeros_like(smooth)
            for a, size in enumerate(stack.shape)
        ]
        usable = ((smooth > 0.1) & (trust > 0.02)).flatten().nonzero()[:, 0]
        chosen = usable[:: (len(usable) // most + 1) | 1]
        self.voxels, self.values = stack.voxels.reshape(-1, 3)[chosen], smooth.flatten()[chosen]
        self.trust, points = trust.flatten()[chosen], stack.positions(self.voxels)
        self.centre = points.mean(0)
        gradient = torch.stack(slopes, -1).reshape(-1, 3)[chosen] @ stack.inverse
        # Each unknown is in mm, at the centre or on the head's surface.
        self.twists = torch.diag(smooth.new_tensor([1e-3] * 3 + [1e-3 / HEAD_RADIUS] * 3))
        if stack.in_plane:
            across = functional.normalize(stack.axes[:, :2], dim=0)
            normal = functional.normalize(torch.linalg.cross(*across.T), dim=0)
            self.twists = self.twists @ torch.block_diag(across, normal[:, None])
        relative = points - self.centre
        motion = torch.cat([gradient, torch.linalg.cross(relative, gradient)], 1) @ self.twists
        terms = [torch.ones_like(self.values), *(relative / 0.1).T]
        gains = [first * second for first, second in itertools.combinations_with_replacement(terms, 2)]
        self.columns = torch.cat([motion, torch.stack(gains, 1) * self.values[:, None]], 1)

    def improved(self, frames: Tensor, rotations: Tensor, translations: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.values) < 4 * self.columns.shape[1]:
            return rotations, translations
        splines, count = Splines(spline_of(self._smooth(frames)[:, None])), self.twists.shape[1]
        gains, last = frames.new_zeros((len(frames), self.columns.shape[1] - count)), self.stack.shape[2] - 1
        for step in range(self.steps):
            voxels = self.stack.carried(self.voxels, rotations, translations)
            left = splines(voxels)[:, 0] - self.values - gains @ self.columns[:, count:].T
            scale = (3 if step else 10) * left.abs().mean(1, keepdim=True) + 1e-4
            weights = self.trust / (1 + (left / scale).square())
            if not self.stack.in_plane:
                # The blur of the end slices is one-sided, and stays with the scanner.
                for height in (voxels[..., 2], self.voxels[:, 2]):
                    weights = weights * (torch.minimum(height, last - height) - 0.5).clamp(0, 1)
            matrices = ((self.columns * weights[..., None]).mT @ self.columns).double()
            diagonals = matrices.diagonal(dim1=1, dim2=2)
            damping = 1e-6 * diagonals[:, :count].mean(1, keepdim=True) + 1e-5 * diagonals + 1e-9
            pulls = ((weights * left) @ self.columns).double()[..., None]
            change = torch.linalg.solve_ex(matrices + damping.diag_embed(), pulls)[0][..., 0].to(left.dtype)
            twists, gains = -change[:, :count] @ self.twists.T, gains + change[:, count:]
            turns = rotation_matrices(twists[:, 3:])
            translations = translations + rotated(rotations, self.centre - turns @ self.centre + twists[:, :3])
            rotations = rotations @ turns
        return rotations, translations

    def _smooth(self, volumes: Tensor) -> Tensor:
        ndim, slices = 2 if self.stack.in_plane else 3, volumes.movedim(-1, -3)
        smooth = blur(slices, self.width, ndim) / blur(slices.new_ones(slices.shape[-3:]), self.width, ndim)
        return smooth.movedim(-3, -1) / typical(smooth, 3).clamp_min(1e-30)
