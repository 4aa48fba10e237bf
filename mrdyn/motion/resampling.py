"""Resample volumes from the voxels of one scan onto those of another, with the head where it was or moved."""

import torch
from torch import Tensor

from mrdyn.io.geometry import Geometry
from mrdyn.maps.splines import spline_at, spline_of
from mrdyn.motion.rigid import Stack, rotated, rotation_matrices
from mrdyn.physics.precision import full_precision


class Resampling:
    """From the `source` geometry to the `target`, for a head that has since moved by `pose`, `(6,)`, or not at all.

    Beyond the source's edge its outermost values are repeated. Tensors get the device and precision of `like`.

    Attributes:
        is_covered: `(slices, *grid.shape)` of the target, whether a voxel lies within one voxel of the source's.
    """

    @full_precision()
    def __init__(self, source: Geometry, target: Geometry, like: Tensor, pose: Tensor | None = None) -> None:
        self.source, self.target = source, target
        self.is_identity = pose is None and source.matches(target)
        old, new = (Stack(part.shape, part.affine, like) for part in (source, target))
        voxels = new.voxels
        if pose is not None:
            back = rotation_matrices(pose[None, 3:]).mT
            voxels = new.carried(voxels, back, -rotated(back, pose[None, :3]))[0]
        self.voxels = (new.positions(voxels) - old.origin) @ old.inverse.T
        self.is_covered = target.by_slice(
            ((self.voxels > -1.01) & (self.voxels < like.new_tensor(source.shape) + 0.01)).all(-1)
        )

    def __call__(self, values: Tensor) -> Tensor:
        """Resample real or complex `values`, `(slices, *grid.shape)`, by cubic splines."""
        volume = self.source.as_volume(values)
        if self.is_identity:
            return self.target.by_slice(volume)
        parts = torch.stack([volume.real, volume.imag]) if volume.is_complex() else volume[None]
        found = spline_at(spline_of(parts.to(self.voxels)), self.voxels)
        return self.target.by_slice(torch.complex(*found) if volume.is_complex() else found[0])
