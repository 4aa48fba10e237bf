"""The readers' public face: a scanner's file as the tensors that the library takes."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrdyn.checks import InputError, require_choice
from mrdyn.io.field_maps import read_field_map
from mrdyn.io.options import ReadOptions
from mrdyn.io.raw import read_scan


class ScanFile:
    """Raw data in any format that `mrdyn-recon` reads. K-space is read when asked for, onto the CPU.

    Args:
        path: an MRD, Siemens, MATLAB, NumPy or BART file.
        **settings: what the file lacks, named as under `data.` on the command line, where messages point:
            variable, axes, trajectory, trajectory_variable, trajectory_unit, matrix, fov, slice_spacing,
            dwell_time, echo_times, echo_spacing, repetition_time, group and sequence.

    Attributes:
        grid: of one slice, or of the volume.
        affine: `(4, 4)` NumPy array from voxel and slice indices to RAS in mm; None if the file has no orientation.
        slices: how many; 1 for a volume.
        frames: how many.
        coils: how many.
        trajectories: one for each echo, with times since excitation.
        echo_times: in s.
        repetition_time: between frames in s, or None.
        noise: `(coils, count)` samples without signal, for `whiten`, or None.
        notes: how the files were interpreted.
    """

    def __init__(self, path: str | Path, **settings: Any) -> None:
        for name in settings:
            require_choice("The setting's name", name, [field.name for field in dataclasses.fields(ReadOptions)])
        self._scan = scan = read_scan(Path(path), ReadOptions(**settings), least_coverage=0.05)
        self.grid, self.slices = scan.geometry.grid, scan.geometry.slices
        self.affine = scan.geometry.affine if scan.geometry.oriented else None
        self.frames, self.coils, self.noise, self.notes = scan.frames, scan.coils, scan.noise, scan.notes
        self.trajectories, self.echo_times = scan.trajectories, scan.echo_times
        self.repetition_time = scan.repetition_time
        for message in scan.warnings:
            warnings.warn(message, stacklevel=2)

    def kspace(self, *, slice_index: int = 0, frames: Sequence[int] | None = None) -> Tensor:
        """One slice's `frames`, or all of them: `(frames, echoes, coils, samples)` in complex64."""
        frames = range(self.frames) if frames is None else frames
        if not 0 <= slice_index < self.slices or not len(frames) or not all(0 <= f < self.frames for f in frames):
            raise InputError(
                f"The scan has {self.slices} slice(s) and {self.frames} frame(s); ask for some of those, from 0 up."
            )
        return torch.cat([self._scan.read(slice_index, range(frame, frame + 1)) for frame in frames])

    def read_field_map(self, path: str | Path, *, unit: str | None = None, flip: Sequence[int] = ()) -> Tensor:
        """A field map on this scan's voxels: `(slices, *grid.shape)` in Hz.

        Args:
            path: NIfTI (a map, or a BIDS `_phasediff` or `_phase1` file) or an array file.
            unit: "Hz", "rad/s" or "T"; by default the sidecar's, else Hz.
            flip: axes of the file's array to reverse.
        """
        geometry = self._scan.geometry
        values = read_field_map(Path(path), geometry, unit, flip, self.notes)
        return torch.stack([geometry.part(values, index) for index in range(self.slices)])
