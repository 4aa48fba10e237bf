"""Cubic B-spline interpolation of real volumes, `(..., nx, ny, nz)`. Beyond an edge, its values are repeated."""

import torch
from torch import Tensor
from torch.nn import functional

from mrdyn.maps.smoothing import along_axes
from mrdyn.physics.devices import sizes_for
from mrdyn.physics.precision import full_precision

# A point that lies a fraction t beyond a voxel is a weighted sum of four neighbouring coefficients, the taps.
# Row p holds six times the factor of t^p in the weight of each tap.
_BASIS = ((1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1))


def spline_of(volumes: Tensor, ndim: int = 3) -> Tensor:
    """Return the coefficients of the spline that passes through the last `ndim` axes of `volumes`, in their shape."""
    inverses = []
    for size in volumes.shape[-ndim:]:
        eye = torch.eye(size, device=volumes.device, dtype=volumes.dtype)
        taps = (4 * eye + torch.cat([eye[:1], eye[:-1]]) + torch.cat([eye[1:], eye[-1:]])) / 6
        inverse = torch.linalg.inv_ex(taps).inverse
        inverses.append(inverse * (inverse.abs() > 1e-12))  # tiny entries would give denormal numbers, which are slow
    return along_axes(volumes, inverses)


def spline_at(spline: Tensor, voxels: Tensor) -> Tensor:
    """Evaluate `spline`, `(channels, nx, ny, nz)`, at the indices `voxels`, `(..., 3)`; return `(channels, ...)`."""
    return Splines(spline[None])(voxels[None])[0]


def spline_along_last(spline: Tensor, places: Tensor) -> Tensor:
    """Evaluate splines of one axis, `(..., size)`, at the indices `places`, `(..., points)`. Leading axes broadcast."""
    last = spline.shape[-1] - 1
    places = places.clamp(0, last)
    whole = places.detach().nan_to_num().floor()
    fraction = places - whole
    leading = torch.broadcast_shapes(spline.shape[:-1], places.shape[:-1])
    padded = torch.cat([spline[..., :1], spline, spline[..., -1:], spline[..., -1:]], -1).expand(*leading, -1)
    first_tap = whole.long().expand(*leading, -1)
    values = torch.zeros_like(fraction)
    for tap, (constant, linear, square, cube) in enumerate(zip(*_BASIS)):
        weights = constant + fraction * (linear + fraction * (square + fraction * cube))
        values = values + weights * padded[..., tap:].gather(-1, first_tap)
    return values / 6


class Splines:
    """Spline coefficients, `(frames, channels, nx, ny, nz)`, arranged for many lookups.

    The four taps along z are one row of a table, so a point is a weighted sum of 16 rows, which `embedding_bag` forms
    five times as fast as `grid_sample` does its eight linear lookups.
    """

    def __init__(self, splines: Tensor) -> None:
        frames, self.channels, nx, ny, nz = splines.shape
        padded = functional.pad(splines, [1, 2] * 3, mode="replicate")
        self.table = padded.unfold(4, 4, 1).movedim(1, 4).reshape(-1, 4 * self.channels)
        self.last_voxel = splines.new_tensor([[nx], [ny], [nz]]) - 1
        self.strides = ((ny + 3) * nz, nz)  # rows of the table from one x to the next, and from one y to the next
        taps = torch.arange(4, device=splines.device, dtype=torch.int32)
        self.tap_offsets = (taps[:, None] * self.strides[0] + taps * self.strides[1]).flatten()
        rows_per_frame = len(self.table) // frames
        self.first_rows = torch.arange(frames, device=splines.device, dtype=torch.int32) * rows_per_frame
        # Products with these give the 16 pairs of weights faster than broadcasting over an axis of 4 would.
        basis = splines.new_tensor(_BASIS) / 6
        self.x_basis = basis.repeat_interleave(4, 1)
        self.y_basis = basis.repeat(1, 4)
        self.z_basis = basis.repeat(1, self.channels)
        self.sum_z_taps = torch.eye(self.channels, device=splines.device, dtype=splines.dtype).repeat_interleave(4, 0)

    @full_precision()
    def __call__(self, voxels: Tensor) -> Tensor:
        """Evaluate each frame at its own indices `voxels`, `(frames, ..., 3)`; return `(frames, channels, ...)`."""
        points = voxels.flatten(1, -2)
        first_rows = self.first_rows[:, None].expand(points.shape[:2]).flatten()
        at_once = sizes_for(points.device).spline_points
        values = torch.cat(list(map(self._at, points.flatten(0, 1).split(at_once), first_rows.split(at_once))))
        return values.unflatten(0, voxels.shape[:-1]).movedim(-1, 1)

    def _at(self, points: Tensor, first_rows: Tensor) -> Tensor:
        """Evaluate `points`, `(points, 3)`, each in the frame at its entry of `first_rows`: `(points, channels)`."""
        points = torch.minimum(points.T.contiguous().clamp_min(0), self.last_voxel)
        whole = points.detach().nan_to_num().floor()
        fraction = points - whole
        x, y, z = whole.int()
        square = fraction.square()
        powers = torch.stack([torch.ones_like(fraction), fraction, square, square * fraction], 1).mT
        rows = (first_rows + x * self.strides[0] + y * self.strides[1] + z)[:, None] + self.tap_offsets
        weights = (powers[0] @ self.x_basis) * (powers[1] @ self.y_basis)
        z_taps = functional.embedding_bag(rows, self.table, mode="sum", per_sample_weights=weights)
        return (z_taps * (powers[2] @ self.z_basis)) @ self.sum_z_taps
