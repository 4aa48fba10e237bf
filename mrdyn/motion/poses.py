"""Rigid head motion: estimate it from magnitudes, and move volumes by it.

A pose is `(6,)`: a translation t in m and a rotation vector in radians, in RAS and about its origin. What lay at x
lies at R x + t. Volumes are `(..., nx, ny, nz)`.
"""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.maps.smoothing import blur
from mrdyn.motion.splines import Splines, spline_at, spline_of
from mrdyn.physics.precision import full_precision
from mrdyn.physics.speeds import favours_batches
from mrdyn.solvers.scaling import typical

_FEWEST_SLICES, _WIDEST_SPACING = 6, 0.0065  # m; with fewer or sparser slices, motion through them cannot be seen
_LEVELS = ((2.5, 4, 6000), (1.0, 6, 30000))  # blur in voxels, Gauss-Newton steps, most voxels used
HEAD_RADIUS = 0.05  # m, as in framewise displacement (Power et al., NeuroImage 59, 2012)


def frames_at_once(like: Tensor, voxels: int) -> int:
    """How many frames of so many `voxels` to work on together, on the device of `like`."""
    return max(1, (2**23 if favours_batches(like.device) else 2**18) // voxels)


def framewise_displacement(poses: Tensor) -> Tensor:
    """In m, of `(frames, 6)`; NaN for the first frame."""
    steps = poses.diff(dim=0, prepend=torch.full_like(poses[:1], torch.nan)).abs()
    return steps[:, :3].sum(1) + HEAD_RADIUS * steps[:, 3:].sum(1)


class Stack:
    """Slices of `shape` `(nx, ny, nz)` whose `affine` leads from voxels to RAS in mm, in the precision of `like`."""

    def __init__(self, shape: tuple[int, ...], affine: np.ndarray, like: Tensor) -> None:
        self.shape, self.in_plane = shape, is_planar(shape, affine)
        self.axes, self.origin = like.new_tensor(affine[:3, :3] / 1e3), like.new_tensor(affine[:3, 3] / 1e3)
        self.inverse = like.new_tensor(np.linalg.inv(affine[:3, :3] / 1e3))
        indices = (torch.arange(size, device=like.device, dtype=like.dtype) for size in shape)
        self.voxels = torch.stack(torch.meshgrid(*indices, indexing="ij"), -1)

    @full_precision()
    def positions(self, voxels: Tensor) -> Tensor:
        """RAS in m, `(..., 3)`."""
        return voxels @ self.axes.T + self.origin

    @full_precision()
    def carried(self, voxels: Tensor, rotations: Tensor, translations: Tensor) -> Tensor:
        """Where `voxels`, `(..., 3)`, go under each frame's x → R x + t, in voxels: `(frames, ..., 3)`."""
        points = self.positions(voxels).reshape(-1, 3)
        shifts = (points @ rotations.mT - points + translations[:, None]) @ self.inverse.T
        return voxels + shifts.reshape(-1, *voxels.shape)

    @full_precision()
    def moved(self, spline: Tensor, poses: Tensor, index: int) -> Tensor:
        """Slice `index` of a head at `poses`, `(channels, frames, nx, ny)`, from the spline of its volumes at rest."""
        back = _rotations(poses[:, 3:]).mT
        return spline_at(spline, self.carried(self.voxels[:, :, index], back, -_turned(back, poses[:, :3])))

    def realigned(self, volumes: Tensor, poses: Tensor) -> Tensor:
        """`(frames, nx, ny, nz)`, acquired at `poses`, as at rest. What has left the stack is taken from its edge."""
        count, parts = frames_at_once(volumes, volumes[0].numel()), []
        for some, pose in zip(volumes.split(count), poses.split(count)):
            voxels = self.carried(self.voxels, _rotations(pose[:, 3:]), pose[:, :3])
            parts.append(Splines(spline_of(some[:, None]))(voxels)[:, 0])
        return torch.cat(parts)


def is_planar(shape: tuple[int, ...], affine: np.ndarray) -> bool:
    """Whether only motion in the plane of the slices can be estimated."""
    return bool(shape[2] < _FEWEST_SLICES or np.linalg.norm(affine[:3, 2]) / 1e3 > _WIDEST_SPACING)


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
        poses.append(torch.cat([translations, _rotation_vectors(rotations)], 1))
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
            turns = _rotations(twists[:, 3:])
            translations = translations + _turned(rotations, self.centre - turns @ self.centre + twists[:, :3])
            rotations = rotations @ turns
        return rotations, translations

    def _smooth(self, volumes: Tensor) -> Tensor:
        ndim, slices = 2 if self.stack.in_plane else 3, volumes.movedim(-1, -3)
        smooth = blur(slices, self.width, ndim) / blur(slices.new_ones(slices.shape[-3:]), self.width, ndim)
        return smooth.movedim(-3, -1) / typical(smooth, 3).clamp_min(1e-30)


def _turned(rotations: Tensor, vectors: Tensor) -> Tensor:
    return (rotations @ vectors[..., None])[..., 0]


def _rotations(vectors: Tensor) -> Tensor:
    eye = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    return torch.linalg.matrix_exp(torch.linalg.cross(eye[None], vectors[:, None]))


def _rotation_vectors(rotations: Tensor) -> Tensor:
    skew = (rotations - rotations.mT) / 2
    axes = torch.stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]], 1)
    sine = (axes.square().sum(1, keepdim=True) + 1e-20).sqrt()
    return axes * torch.atan2(sine, (rotations.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) - 1) / 2) / sine
