"""The readers' public face: a scan, from tensors or from a file, as the library takes it."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from mrdyn.checks import InputError, public, require_choice, require_finite
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.oversampling import oversampling_note
from mrdyn.io.raw.zero_fill import without_zero_fill
from mrdyn.io.remarks import doubts_among, notes_among
from mrdyn.physics.precision import as_complex
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.lines import find_lines
from mrdyn.sampling.trajectory import MonitoredTrajectory, Trajectory, leading_axes, require_match


class Scan:
    """Raw data held as tensors. The k-space keeps its device and precision, and its place in the autograd graph.

    Args:
        grid: of one slice, or of the volume.
        trajectories: one for each echo, of equal length, with times since excitation; it may differ by frame.
        kspace: `(slices, frames, echoes, coils, samples)`; a volume is one slice. Samples that are zero in every
            coil are taken for skipped, and left out of `kspace` and `trajectories`.
        affine: `(4, 4)` from voxel and slice indices to RAS in mm.
        repetition_time: between frames, in s.
        noise: `(coils, count)` samples without signal.

    Attributes:
        grid: of one slice, or of the volume.
        affine: `(4, 4)` NumPy array from voxel and slice indices to RAS in mm; None if there is no orientation.
        slices: how many; 1 for a volume.
        frames: how many.
        coils: how many.
        trajectories: one for each echo, with times since excitation; with a leading axis if frames differ.
        echo_times: in s.
        repetition_time: between frames in s, or None.
        noise: `(coils, count)` samples without signal, for `whiten`, or None.
        notes: how the files were interpreted.
    """

    @public
    def __init__(
        self,
        grid: Grid,
        trajectories: Sequence[Trajectory],
        kspace: Tensor,
        *,
        affine: ArrayLike | None = None,
        repetition_time: float | None = None,
        noise: Tensor | None = None,
    ) -> None:
        _check_tensors(grid, trajectories, kspace, noise)
        slices, frames, _, coils, _ = kspace.shape
        geometry = Geometry.unoriented(grid, slices) if affine is None else _placed(grid, slices, affine)

        def load(index: int, block: range) -> Tensor:
            return as_complex(kspace[index, block.start : block.stop])

        self._show(
            without_zero_fill(RawData(None, geometry, list(trajectories), frames, coils, repetition_time, load, noise))
        )

    def kspace(self, *, slice_index: int = 0, frames: Sequence[int] | None = None) -> Tensor:
        """One slice's `frames`, or all of them: `(frames, echoes, coils, samples)`."""
        return self._scan.read(slice_index, self._frames(slice_index, frames))

    def phase_terms(self, *, slice_index: int = 0, frames: Sequence[int] | None = None) -> list[dict[str, Tensor]]:
        """For each echo, the `phase_coefficients` and `phase_basis` of a field camera's higher orders in one slice.

        Pass them on to `FieldCorrectedNufft` with `**`. Without a camera, each is an empty dict.
        """
        parts = self._scan.monitored(self.trajectories, slice_index, self._frames(slice_index, frames))
        return [part.phase_terms if isinstance(part, MonitoredTrajectory) else {} for part in parts]

    def read_field_map(self, path: str | Path, *, unit: str | None = None, flip: Sequence[int] = ()) -> Tensor:
        """A field map on this scan's voxels: `(slices, *grid.shape)` in Hz.

        Args:
            path: NIfTI (a map, or a BIDS `_phasediff` or `_phase1` file) or an array file.
            unit: "Hz", "rad/s" or "T"; by default the sidecar's, else Hz.
            flip: axes of the file's array to reverse.
        """
        geometry = self._scan.geometry
        self._scan.require_timing()
        values, remarks, magnitude, *_ = read_field_map(Path(path), geometry, unit, flip)
        self._map_magnitude: Tensor | None = None if magnitude is None else geometry.by_slice(magnitude)
        self.notes += remarks
        self._map_notes += notes_among(remarks)
        for message in doubts_among(remarks):
            warnings.warn(message, stacklevel=2)
        return geometry.by_slice(values)

    def _frames(self, slice_index: int, frames: Sequence[int] | None) -> Sequence[int]:
        frames = range(self.frames) if frames is None else frames
        if not 0 <= slice_index < self.slices or not len(frames) or not all(0 <= f < self.frames for f in frames):
            raise InputError(
                f"The scan has {self.slices} slice(s) and {self.frames} frame(s); ask for some of those, from 0 up."
            )
        return frames

    def _show(self, scan: RawData) -> None:
        self._scan = scan
        self._map_notes: list[str] = []
        self._map_magnitude = None
        self.grid = scan.geometry.grid
        self.slices = scan.geometry.slices
        self.affine = scan.geometry.affine if scan.geometry.oriented else None
        self.frames = scan.frames
        self.coils = scan.coils
        self.noise = scan.noise
        self.notes = [*scan.notes, *oversampling_note(scan)]
        self.trajectories = scan.trajectories
        self.echo_times = scan.echo_times
        self.repetition_time = scan.repetition_time
        if (lines := find_lines(scan.trajectories[0].k)) and lines.alternate:
            self.notes.append("This is EPI: `kspace` still has its Nyquist ghost, which `correct_ghosts` removes.")
        if scan.bands is not None:
            self.notes.append("`kspace` gives each slice with the others of its set on top; the methods separate them.")


class ScanFile(Scan):
    """A `Scan` in any format that `mrdyn-recon` reads. K-space is read when asked for, in complex64 onto the CPU.

    Args:
        path: an MRD, fastMRI, Siemens, MATLAB, NumPy or BART file.
        **settings: what the file lacks, named as under `data.` on the command line, where messages point:
            variable, axes, trajectory, trajectory_variable, trajectory_unit, matrix, fov, slice_spacing,
            dwell_time, echo_times, echo_spacing, repetition_time, group, sequence, conjugate, skip_frames,
            camera_axes, gradient_delay, multiband_factor, caipi_shift, apply_fov_shift and soft_delays.
    """

    def __init__(self, path: str | Path, **settings: Any) -> None:
        for name in settings:
            require_choice("The setting's name", name, [field.name for field in dataclasses.fields(ReadOptions)])
        self._show(read_scan(Path(path), ReadOptions(**settings)))
        missing = " ".join(self._scan.missing_timing)
        untimed = (
            f"The times of {Path(path).name} are placeholders, with which no field can be modelled; it lacks {missing}"
        )
        for message in self._scan.warnings + [untimed] * bool(missing):
            warnings.warn(message, stacklevel=2)


def raw_data(scan: Scan) -> RawData:
    """The reader behind a scan, which the methods work on."""
    return scan._scan


def with_raw_data(scan: Scan, data: RawData) -> Scan:
    """A copy of `scan` with another reader behind it."""
    other = copy.copy(scan)
    other._show(data)
    return other


def map_magnitude_of(scan: Scan) -> Tensor | None:
    """The magnitude image, `(slices, *grid.shape)`, that came with the map that `scan.read_field_map` has read last."""
    return scan._map_magnitude


def map_notes(scan: Scan) -> list[str]:
    """How the files that `scan.read_field_map` has read were interpreted."""
    return list(scan._map_notes)


def _check_tensors(grid: Grid, trajectories: Sequence[Trajectory], kspace: Tensor, noise: Tensor | None) -> None:
    if not isinstance(trajectories, Sequence) or not all(isinstance(part, Trajectory) for part in trajectories):
        raise InputError("Give trajectories as a list with one Trajectory for each echo, even if there is only one.")
    lengths = [part.times.shape[-1] for part in trajectories]
    if kspace.ndim != 5 or not kspace.numel() or lengths != [kspace.shape[4]] * kspace.shape[2]:
        raise InputError(
            f"k-space has shape {tuple(kspace.shape)} and the trajectories have {lengths} samples; give it as "
            "(slices, frames, echoes, coils, samples), with one trajectory of that length for each echo."
        )
    if grid.ndim == 3 and len(kspace) > 1:
        raise InputError(f"The grid is 3D but k-space has {len(kspace)} slices; give one volume, or a 2D grid.")
    if noise is not None and (noise.ndim != 2 or len(noise) != kspace.shape[3]):
        raise InputError(f"The noise has shape {tuple(noise.shape)}; give it as (coils, count) for the same coils.")
    require_finite("k-space", kspace)
    for trajectory in trajectories:
        require_match(grid, trajectory)
        if any(part not in ((), kspace.shape[1:2]) for part in (trajectory.k.shape[:-2], trajectory.times.shape[:-1])):
            raise InputError(
                f"A trajectory has the leading axes {leading_axes(trajectory)} and k-space has {kspace.shape[1]} "
                "frames; give one for each frame, or one for all."
            )


def _placed(grid: Grid, slices: int, affine: ArrayLike) -> Geometry:
    matrix = np.array(affine, float)
    if matrix.shape != (4, 4) or not np.allclose(
        np.linalg.norm(matrix[:3, : grid.ndim], axis=0) / 1e3, grid.voxel_size, rtol=0.01
    ):
        raise InputError("The affine must be (4, 4), in mm, with the voxel size of the grid; check its unit.")
    return Geometry(grid, slices, matrix)
