"""Move volumes rigidly.

A pose is `(6,)`: a translation t in m and a rotation vector in radians, in RAS and about its origin. A point of the
head that lay at x at rest moves to R x + t. Volumes are `(..., nx, ny, nz)`.
"""

import numpy as np
import torch
from torch import Tensor

from mrdyn.maps.splines import Splines, spline_at, spline_of
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.precision import full_precision

# With fewer or sparser slices than these, through-plane motion cannot be seen.
_FEWEST_SLICES = 6  # slices in the stack
_WIDEST_SPACING = 0.0065  # m between the centres of neighbouring slices
HEAD_RADIUS = 0.05  # m, as in framewise displacement (Power et al., NeuroImage 59, 2012)


def frames_at_once(like: Tensor, voxels: int) -> int:
    """Return how many frames, each of `voxels` voxels, to process together on the device of `like`."""
    return max(1, sizes_for(like.device).motion_voxels // voxels)


def about(poses: Tensor, centre: Tensor) -> Tensor:
    """The same `poses`, `(frames, 6)`, as a rotation about `centre` (RAS, in m) and the translation of that point."""
    translations = rotated(rotation_matrices(poses[:, 3:]), centre) - centre + poses[:, :3]
    return torch.cat([translations, poses[:, 3:]], 1)


def framewise_displacement(poses: Tensor) -> Tensor:
    """Return the framewise displacement in m, `(frames,)`, of `poses`, `(frames, 6)`. The first frame has NaN."""
    steps = poses.diff(dim=0, prepend=torch.full_like(poses[:1], torch.nan)).abs()
    return steps[:, :3].sum(1) + HEAD_RADIUS * steps[:, 3:].sum(1)


class Stack:
    """The geometry of a stack of slices of `shape` `(nx, ny, nz)`.

    `affine` maps voxel indices to RAS in mm. The stack's tensors are in m, with the device and precision of `like`.
    """

    def __init__(self, shape: tuple[int, ...], affine: np.ndarray, like: Tensor) -> None:
        self.shape = shape
        self.in_plane = is_planar(shape, affine)
        self.axes = like.new_tensor(affine[:3, :3] / 1e3)
        self.origin = like.new_tensor(affine[:3, 3] / 1e3)
        self.inverse = like.new_tensor(np.linalg.inv(affine[:3, :3] / 1e3))
        indices = (torch.arange(size, device=like.device, dtype=like.dtype) for size in shape)
        self.voxels = torch.stack(torch.meshgrid(*indices, indexing="ij"), -1)

    @full_precision()
    def positions(self, voxels: Tensor) -> Tensor:
        """Convert voxel indices, `(..., 3)`, to RAS positions in m."""
        return voxels @ self.axes.T + self.origin

    @full_precision()
    def carried(self, voxels: Tensor, rotations: Tensor, translations: Tensor) -> Tensor:
        """Move the voxel indices `voxels`, `(..., 3)`, by each frame's x → R x + t; return `(frames, ..., 3)`."""
        # Only the shift is computed, so that a head at rest stays exactly on its voxels.
        turning = self.inverse @ (rotations - torch.eye(3, device=rotations.device, dtype=rotations.dtype))
        offsets = turning @ self.origin + translations @ self.inverse.T
        shifts = voxels.reshape(-1, 3) @ (turning @ self.axes).mT
        return shifts.add_(offsets[:, None]).reshape(-1, *voxels.shape).add_(voxels)

    @full_precision()
    def moved(self, spline: Tensor, poses: Tensor, index: int | slice = slice(None)) -> Tensor:
        """Return the volume, or its slice `index`, with the head at each of `poses`: `(channels, frames, nx, ny, ...)`.

        `spline` holds the spline coefficients of the head's volumes at rest, `(channels, nx, ny, nz)`.
        """
        return spline_at(spline, self.sources(poses, index))

    @full_precision()
    def sources(self, poses: Tensor, index: int | slice = slice(None)) -> Tensor:
        """Where the tissue that `poses` bring to the slice or slices `index` lay at rest, as voxel indices."""
        inverse_rotations = rotation_matrices(poses[:, 3:]).mT
        return self.carried(self.voxels[:, :, index], inverse_rotations, -rotated(inverse_rotations, poses[:, :3]))

    def realigned(self, volumes: Tensor, poses: Tensor) -> Tensor:
        """Resample `volumes`, `(frames, nx, ny, nz)`, which were acquired at `poses`, to the head at rest.

        Tissue that has left the stack gets the values at its edge.
        """
        count = frames_at_once(volumes, volumes[0].numel())
        parts = []
        for chunk, pose in zip(volumes.split(count), poses.split(count)):
            voxels = self.carried(self.voxels, rotation_matrices(pose[:, 3:]), pose[:, :3])
            parts.append(Splines(spline_of(chunk[:, None]))(voxels)[:, 0])
        return torch.cat(parts)


def is_planar(shape: tuple[int, ...], affine: np.ndarray) -> bool:
    """Return whether the slices are so few or so far apart that only in-plane motion can be estimated."""
    return bool(shape[2] < _FEWEST_SLICES or np.linalg.norm(affine[:3, 2]) / 1e3 > _WIDEST_SPACING)


def rotated(rotations: Tensor, vectors: Tensor) -> Tensor:
    """Apply rotation matrices, `(..., 3, 3)`, to `vectors`, `(..., 3)`."""
    return (rotations @ vectors[..., None])[..., 0]


def rotation_matrices(vectors: Tensor) -> Tensor:
    """Convert rotation vectors in radians, `(frames, 3)`, to matrices, `(frames, 3, 3)`."""
    eye = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    return torch.linalg.matrix_exp(torch.linalg.cross(eye[None], vectors[:, None]))


def rotation_vectors(rotations: Tensor) -> Tensor:
    """Convert rotation matrices, `(frames, 3, 3)`, to rotation vectors in radians, `(frames, 3)`."""
    skew = (rotations - rotations.mT) / 2
    axes = torch.stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]], 1)
    sine = (axes.square().sum(1, keepdim=True) + 1e-20).sqrt()
    cosine = (rotations.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) - 1) / 2
    return axes * torch.atan2(sine, cosine) / sine
