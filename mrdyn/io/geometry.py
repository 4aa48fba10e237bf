"""The position and orientation of an image's voxels in the scanner."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mrdyn.sampling.grid import Grid


@dataclass(frozen=True, eq=False)
class Geometry:
    """The position and orientation of a stack of slices, or of one volume.

    Attributes:
        grid: the grid of one slice, or of the volume.
        slices: the number of slices; 1 for a volume.
        affine: the 4 x 4 matrix from voxel indices to RAS coordinates in mm.
        oriented: false if the file gave no directions, so that the affine holds only voxel sizes.
        kept: the voxels along the three axes that the outputs keep, if the rest are only oversampling.
    """

    grid: Grid
    slices: int
    affine: np.ndarray
    oriented: bool = True
    kept: tuple[range, ...] | None = None

    @staticmethod
    def unoriented(grid: Grid, slices: int = 1, slice_spacing: float | None = None) -> "Geometry":
        """Return a geometry centred on the origin, with the image axes along x, y and z. `slice_spacing` is in m."""
        steps = np.array([*grid.voxel_size, slice_spacing or grid.voxel_size[0]][:3]) * 1e3
        affine = np.diag([*steps, 1.0])
        affine[:3, 3] = -steps * (np.array([*grid.shape, slices][:3]) // 2)
        return Geometry(grid, slices, affine, oriented=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the NIfTI volume, `(nx, ny, nz)`."""
        return (*self.grid.shape, self.slices)[:3]

    def cropped(self) -> "Geometry":
        """Return the geometry of the `kept` voxels."""
        if self.kept is None:
            return self
        affine = self.affine.copy()
        affine[:3, 3] += affine[:3, :3] @ [axis.start for axis in self.kept]
        shape = [len(axis) for axis in self.kept[: self.grid.ndim]]
        grid = Grid(shape, [size * step for size, step in zip(shape, self.grid.voxel_size)])
        return Geometry(grid, len(self.kept[2]) if grid.ndim == 2 else 1, affine, self.oriented)

    def as_slices(self) -> "Geometry":
        """Return the same voxels as a stack of 2D slices."""
        grid = Grid(self.grid.shape[:2], self.grid.fov[:2])
        return Geometry(grid, self.shape[2], self.affine, self.oriented, self.kept)

    def part(self, volume: Tensor, index: int) -> Tensor:
        """Return slice `index` of `volume`, `(..., nx, ny, nz)`, or the whole volume if the grid is 3D."""
        return volume if self.grid.ndim == 3 else volume[..., index]

    def by_slice(self, volume: Tensor) -> Tensor:
        """Rearrange `volume`, `(..., nx, ny, nz)`, as `(..., slices, *grid.shape)`."""
        return volume.unsqueeze(-4) if self.grid.ndim == 3 else volume.movedim(-1, -3).contiguous()

    def as_volume(self, slices: Tensor) -> Tensor:
        """Rearrange `slices`, `(slices, ..., *grid.shape)`, as `(..., nx, ny, nz)`."""
        return slices[0] if self.grid.ndim == 3 else slices.movedim(0, -1)

    def matches(self, other: "Geometry") -> bool:
        """Whether the voxels of the two geometries coincide, to a tenth of their size."""
        if self.shape != other.shape:
            return False
        corners = np.array(np.meshgrid(*[(0, size - 1) for size in self.shape], [1])).reshape(4, -1)
        tolerance = 100 * min(self.grid.voxel_size)  # a tenth of a voxel, from m to mm
        return bool(np.abs((self.affine - other.affine) @ corners).max() < tolerance)

    def __str__(self) -> str:
        steps = " x ".join(f"{step:.3g}" for step in np.linalg.norm(self.affine[:3, :3], axis=0))
        centre = ", ".join(f"{value:.1f}" for value in (self.affine @ [*np.array(self.shape) // 2, 1])[:3])
        place = f"centred at ({centre}) mm" if self.oriented else "orientation unknown"
        return f"{' x '.join(map(str, self.shape))} voxels of {steps} mm, {place}"
