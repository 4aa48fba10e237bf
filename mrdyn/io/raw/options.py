"""What a user can tell the raw-data readers. This module imports nothing heavy."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class ReadOptions:
    """Facts that a file lacks, or that should replace what it says.

    Attributes:
        variable: the array within a .mat or .npz file, as `name` or `struct.field`.
        axes: names of the array's axes, from samples, shots, coils, echoes, frames and slices.
        trajectory: file of the trajectory, or "cartesian".
        trajectory_variable: the array within that file.
        trajectory_unit: one of `units.TRAJECTORY_UNITS`, or "auto" to recognise it from the geometry.
        matrix: voxels along each image axis.
        fov: in m, for each image axis.
        slice_spacing: in m.
        dwell_time: between samples, in s.
        echo_times: in s; each is placed where its readout is nearest the centre of k-space.
        echo_spacing: between the lines of an EPI train, in s; negative for an array whose last line came first.
        repetition_time: between frames, in s.
        group: the HDF5 group of an MRD file.
        sequence: the Pulseq file of a Siemens .dat; by default the .seq of the same name.
        conjugate: whether the file holds the complex conjugate of our signal; by default, if it is from Siemens.
        skip_frames: how many leading frames to drop.
        camera_axes: the axes of a field camera's coefficients, "patient" or "image"; needed if the two differ.
        gradient_delay: by how much the gradients are late, in s: one number, or one for each image axis.
        multiband_factor: the number of slices that were excited together; 1 says that none were.
        caipi_shift: the phase between neighbouring bands, in cycles for each acquired line; by default it is found.
        apply_fov_shift: whether an off-centre spiral's k-space has yet to be shifted to the centre of its slice.
        soft_delays: what was entered at the scanner for each soft delay of a Pulseq file, in s, by its hint.
    """

    variable: str | None = None
    axes: list[str] = field(default_factory=list)
    trajectory: str | None = None
    trajectory_variable: str | None = None
    trajectory_unit: str = "auto"
    matrix: list[int] = field(default_factory=list)
    fov: list[float] = field(default_factory=list)
    slice_spacing: float | None = None
    dwell_time: float | None = None
    echo_times: list[float] = field(default_factory=list)
    echo_spacing: float | None = None
    repetition_time: float | None = None
    group: str | None = None
    sequence: str | None = None
    conjugate: bool | None = None
    skip_frames: int = 0
    camera_axes: str | None = None
    gradient_delay: Any = None
    multiband_factor: int | None = None
    caipi_shift: float | None = None
    apply_fov_shift: bool = False
    soft_delays: dict[str, float] = field(default_factory=dict)
