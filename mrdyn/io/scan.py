"""The one type that every raw-data reader returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, echo_time_of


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


@dataclass(frozen=True, eq=False)
class Scan:
    """Raw data that is read piece by piece.

    Attributes:
        path: the file.
        geometry: of the images.
        trajectories: one for each echo, of equal length, with times since excitation.
        frames: how many complete ones there are.
        coils: how many.
        repetition_time: between frames in s, if known.
        _load: the format's own, unchecked half of `read`.
        noise: `(coils, count)` samples without signal, if there are any.
        notes: how the file was interpreted.
        warnings: what is missing or doubtful.
    """

    path: Path
    geometry: Geometry
    trajectories: list[Trajectory]
    frames: int
    coils: int
    repetition_time: float | None
    _load: Callable[[int, range], np.ndarray]
    noise: Tensor | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_within("coils", self.coils)
        require_within("samples in one frame, over all coils", self.frame_samples)
        if self.repetition_time is not None and not 0 < self.repetition_time < 60:
            raise InputError(f"The repetition time is {self.repetition_time} s; set data.repetition_time in s.")

    @property
    def echo_times(self) -> list[float]:
        """In s."""
        return [round(echo_time_of(trajectory), 9) for trajectory in self.trajectories]

    @property
    def frame_samples(self) -> int:
        """Complex numbers in one frame of one slice."""
        return self.coils * sum(len(trajectory.times) for trajectory in self.trajectories)

    def read(self, slice_index: int, frames: range) -> Tensor:
        """K-space, `(frames, echoes, coils, samples)`, complex64 on the CPU."""
        with reading(self.path, "raw data"):
            kspace = torch.from_numpy(np.array(self._load(slice_index, frames), dtype=np.complex64, order="C"))
            bad = ~torch.isfinite(kspace).flatten(1).all(1)
            if bad.any():
                raise InputError(
                    f"k-space holds NaN or infinite values in slice {slice_index}, frame "
                    f"{frames[int(bad.nonzero()[0])]}; export it again or replace them."
                )
        return kspace
