"""Move volumes rigidly.

A pose is `(6,)`: a translation t in m and a rotation vector in radians, in RAS and about its origin. What lay at x
lies at R x + t. Volumes are `(..., nx, ny, nz)`.
"""

import numpy as np
import torch
from torch import Tensor

from mrdyn.motion.splines import Splines, spline_at, spline_of
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.precision import full_precision

# With fewer or sparser slices than these, motion through them cannot be seen.
_FEWEST_SLICES = 6
_WIDEST_SPACING = 0.0065  # m
HEAD_RADIUS = 0.05  # m, as in framewise displacement (Power et al., NeuroImage 59, 2012)


def frames_at_once(like: Tensor, voxels: int) -> int:
    """How many frames of so many `voxels` to work on together, on the device of `like`."""
    return max(1, sizes_for(like.device).motion_voxels // voxels)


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
        back = rotation_matrices(poses[:, 3:]).mT
        return spline_at(spline, self.carried(self.voxels[:, :, index], back, -rotated(back, poses[:, :3])))

    def realigned(self, volumes: Tensor, poses: Tensor) -> Tensor:
        """`(frames, nx, ny, nz)`, acquired at `poses`, as at rest. What has left the stack is taken from its edge."""
        count, parts = frames_at_once(volumes, volumes[0].numel()), []
        for some, pose in zip(volumes.split(count), poses.split(count)):
            voxels = self.carried(self.voxels, rotation_matrices(pose[:, 3:]), pose[:, :3])
            parts.append(Splines(spline_of(some[:, None]))(voxels)[:, 0])
        return torch.cat(parts)


def is_planar(shape: tuple[int, ...], affine: np.ndarray) -> bool:
    """Whether only motion in the plane of the slices can be estimated."""
    return bool(shape[2] < _FEWEST_SLICES or np.linalg.norm(affine[:3, 2]) / 1e3 > _WIDEST_SPACING)


def rotated(rotations: Tensor, vectors: Tensor) -> Tensor:
    return (rotations @ vectors[..., None])[..., 0]


def rotation_matrices(vectors: Tensor) -> Tensor:
    eye = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    return torch.linalg.matrix_exp(torch.linalg.cross(eye[None], vectors[:, None]))


def rotation_vectors(rotations: Tensor) -> Tensor:
    skew = (rotations - rotations.mT) / 2
    axes = torch.stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]], 1)
    sine = (axes.square().sum(1, keepdim=True) + 1e-20).sqrt()
    return axes * torch.atan2(sine, (rotations.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) - 1) / 2) / sine
