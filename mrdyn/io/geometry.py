"""Where voxels lie."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mrdyn.sampling.grid import Grid


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where a stack of slices, or one volume, lies.

    Attributes:
        grid: of one slice, or of the volume.
        slices: how many; 1 for a volume.
        affine: from voxel indices to RAS in mm.
        oriented: false if the file gave no directions, so that the affine holds only voxel sizes.
    """

    grid: Grid
    slices: int
    affine: np.ndarray
    oriented: bool = True

    @staticmethod
    def unoriented(grid: Grid, slices: int = 1, slice_spacing: float | None = None) -> "Geometry":
        """Image axes along x, y and z, with the centre at the origin."""
        steps = np.array([*grid.voxel_size, slice_spacing or grid.voxel_size[0]][:3]) * 1e3
        affine = np.diag([*steps, 1.0])
        affine[:3, 3] = -steps * (np.array([*grid.shape, slices][:3]) // 2)
        return Geometry(grid, slices, affine, oriented=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The three axes of the NIfTI volume."""
        return (*self.grid.shape, self.slices)[:3]

    def part(self, volume: Tensor, index: int) -> Tensor:
        """Slice `index` of `(..., *shape)`, or all of it if the grid is 3D."""
        return volume if self.grid.ndim == 3 else volume[..., index]

    def by_slice(self, volume: Tensor) -> Tensor:
        """A volume of this `shape` as `(slices, *grid.shape)`."""
        return volume[None] if self.grid.ndim == 3 else volume.movedim(2, 0).contiguous()

    def matches(self, other: "Geometry") -> bool:
        """Whether voxels coincide, to a tenth of their size."""
        if self.shape != other.shape:
            return False
        corners = np.array(np.meshgrid(*[(0, size - 1) for size in self.shape], [1])).reshape(4, -1)
        return bool(np.abs((self.affine - other.affine) @ corners).max() < 100 * min(self.grid.voxel_size))

    def __str__(self) -> str:
        steps = " x ".join(f"{step:.3g}" for step in np.linalg.norm(self.affine[:3, :3], axis=0))
        centre = ", ".join(f"{value:.1f}" for value in (self.affine @ [*np.array(self.shape) // 2, 1])[:3])
        place = f"centred at ({centre}) mm" if self.oriented else "orientation unknown"
        return f"{' x '.join(map(str, self.shape))} voxels of {steps} mm, {place}"
