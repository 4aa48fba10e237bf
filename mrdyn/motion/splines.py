"""Cubic B-spline interpolation of real volumes, `(..., nx, ny, nz)`, whose edges continue beyond them."""

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.maps.smoothing import along_axes
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.precision import full_precision

_BASIS = ((1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1))  # six times each power's share in the four taps


def spline_of(volumes: Tensor) -> Tensor:
    """The coefficients of the spline through `volumes`."""
    inverses = []
    for size in volumes.shape[-3:]:
        eye = torch.eye(size, device=volumes.device, dtype=volumes.dtype)
        taps = (4 * eye + torch.cat([eye[:1], eye[:-1]]) + torch.cat([eye[1:], eye[-1:]])) / 6
        inverse = torch.linalg.inv(taps)
        inverses.append(inverse * (inverse.abs() > 1e-12))  # denormal numbers are slow
    return along_axes(volumes, inverses)


def spline_at(spline: Tensor, voxels: Tensor) -> Tensor:
    """`(channels, nx, ny, nz)` at `voxels`, `(..., 3)`, as `(channels, ...)`."""
    return Splines(spline[None])(voxels[None])[0]


class Splines:
    """The coefficients `(frames, channels, nx, ny, nz)`, arranged for many lookups.

    The four taps along z are one row of a table, so a point is a weighted sum of 16 rows, which `embedding_bag` forms
    five times as fast as `grid_sample` does its eight linear lookups.
    """

    def __init__(self, splines: Tensor) -> None:
        frames, self.channels, nx, ny, nz = splines.shape
        padded = functional.pad(splines, [1, 2] * 3, mode="replicate")
        self.table = padded.unfold(4, 4, 1).movedim(1, 4).reshape(-1, 4 * self.channels)
        self.last, basis = splines.new_tensor([[nx], [ny], [nz]]) - 1, splines.new_tensor(_BASIS) / 6
        self.strides, taps = ((ny + 3) * nz, nz), torch.arange(4, device=splines.device, dtype=torch.int32)
        self.offsets = (taps[:, None] * self.strides[0] + taps * self.strides[1]).flatten()
        self.starts = torch.arange(frames, device=splines.device, dtype=torch.int32) * (len(self.table) // frames)
        # Products with these give the 16 pairs of weights faster than broadcasting over an axis of 4 would.
        self.bases = basis.repeat_interleave(4, 1), basis.repeat(1, 4), basis.repeat(1, self.channels)
        self.totals = torch.eye(self.channels, device=splines.device, dtype=splines.dtype).repeat_interleave(4, 0)

    @full_precision()
    def __call__(self, voxels: Tensor) -> Tensor:
        """Each frame at its `voxels`, `(frames, ..., 3)`, as `(frames, channels, ...)`."""
        points = voxels.flatten(1, -2)
        starts = self.starts[:, None].expand(points.shape[:2]).flatten()
        at_once = sizes_for(points.device).spline_points
        values = torch.cat(list(map(self._at, points.flatten(0, 1).split(at_once), starts.split(at_once))))
        return values.unflatten(0, voxels.shape[:-1]).movedim(-1, 1)

    def _at(self, points: Tensor, starts: Tensor) -> Tensor:
        points = torch.minimum(points.T.contiguous().clamp_min(0), self.last)
        whole = points.detach().nan_to_num().floor()
        part, (x, y, z) = points - whole, whole.int()
        square = part.square()
        powers = torch.stack([torch.ones_like(part), part, square, square * part], 1).mT
        rows = (starts + x * self.strides[0] + y * self.strides[1] + z)[:, None] + self.offsets
        weights = (powers[0] @ self.bases[0]) * (powers[1] @ self.bases[1])
        columns = functional.embedding_bag(rows, self.table, mode="sum", per_sample_weights=weights)
        return (columns * (powers[2] @ self.bases[2])) @ self.totals
