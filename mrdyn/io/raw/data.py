"""The one type that every raw-data reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrdyn.checks import InputError
from mrdyn.io.geometry import Geometry
from mrdyn.io.guards import reading, require_within
from mrdyn.io.raw.camera import Camera
from mrdyn.io.remarks import MissingSettingsError, doubts_among, notes_among
from mrdyn.sampling.trajectory import MonitoredTrajectory, Trajectory, coverage, echo_time_of, first_of, leading_axes

# Takes a slice's index and a range of frames, and returns their k-space, `(frames, echoes, coils, samples)`.
Load = Callable[[int, range], np.ndarray | Tensor]

LONGEST_REPETITION_TIME = 60  # s; the time between frames must be shorter than this


class Navigators(NamedTuple):
    """EPI lines without phase encoding, sampled like the imaging lines of the same direction.

    `polarity` is +1 or -1 for each, and `load(slice, frames)` gives `(frames, 1, coils, lines * samples)`.
    If they `span_volume`, every slice loads those of the whole volume that it was cut from.
    """

    polarity: list[int]
    load: Load
    span_volume: bool = False


class Bands(NamedTuple):
    """Slices that lie on top of each other in k-space. With n sets, slice i is band i // n of set i % n.

    Attributes:
        factor: the number of slices in a set.
        shift: the CAIPI phase between neighbouring bands in cycles for each acquired line, if the user gave it.
        phases: where the trajectory itself settles them, a function from a slice to its phasor in each sample.
    """

    factor: int
    shift: float | None = None
    phases: Callable[[int], Tensor] | None = None


@dataclass(frozen=True, eq=False)
class RawData:
    """A scan's geometry, trajectories and timing, with a way to read its k-space a few frames at a time.

    Attributes:
        path: the file; None for data given as tensors.
        geometry: the grid, slices and orientation of the images.
        trajectories: one for each echo, of equal length, with times since excitation. One that differs between
            frames has them as its leading axis; a frame with fewer samples than others repeats its first ones.
        frames: the number of complete frames.
        coils: the number of coils.
        repetition_time: the time between frames in s, if known.
        load: the format's own function that loads k-space. Use `read`, which also checks and conjugates it.
        noise: `(coils, count)` samples without signal, if there are any.
        remarks: how the file was interpreted, and what is doubtful.
        missing_timing: the settings without which the times are only placeholders.
        reference: calibration lines that are no part of the images, as one frame of one echo.
        navigators: the navigator lines of an EPI scan, if it has any.
        is_conjugate: whether the file holds the complex conjugate of our signal, which `read` undoes.
        slice_times: when each slice is acquired, in s from the start of a frame, if the file says.
        camera: a field camera's coefficients, if they go beyond the linear terms.
        bands: of a multiband scan, in which each slice loads the k-space of its whole set.
        shots: the excitation of each sample of the first echo, `(samples,)`, counted in time, if the file says.
        encoded_shape: the voxels that phase and slice oversampling have encoded, if those are more than the grid's.
        acquired: the scan as it was read, if this one is made of it by separating its slices.
    """

    path: Path | None
    geometry: Geometry
    trajectories: list[Trajectory]
    frames: int
    coils: int
    repetition_time: float | None
    load: Load
    noise: Tensor | None = None
    remarks: list[str] = field(default_factory=list)
    missing_timing: list[str] = field(default_factory=list)
    reference: "RawData | None" = None
    navigators: Navigators | None = None
    is_conjugate: bool = False
    slice_times: list[float] | None = None
    camera: Camera | None = None
    bands: Bands | None = None
    shots: Tensor | None = None
    encoded_shape: tuple[int, ...] | None = None
    acquired: "RawData | None" = None

    def __post_init__(self) -> None:
        require_within("coils", self.coils)
        require_within("samples in one frame, over all coils", self.frame_samples)
        if self.repetition_time is not None and not 0 < self.repetition_time < LONGEST_REPETITION_TIME:
            raise InputError(f"The repetition time is {self.repetition_time} s; set data.repetition_time in s.")

    @property
    def name(self) -> str:
        """The name by which messages refer to the scan."""
        return "given as tensors" if self.path is None else self.path.name

    @property
    def notes(self) -> list[str]:
        """The remarks that say how the file was interpreted."""
        return notes_among(self.remarks)

    @property
    def warnings(self) -> list[str]:
        """The remarks that say what is missing or doubtful."""
        return doubts_among(self.remarks)

    @cached_property
    def echo_times(self) -> list[float]:
        """The echo time of each trajectory, in s."""
        return [round(echo_time_of(trajectory), 9) for trajectory in self.trajectories]

    @property
    def frame_samples(self) -> int:
        """The number of complex samples in one frame of one slice, over all coils and echoes."""
        return self.coils * sum(trajectory.times.shape[-1] for trajectory in self.trajectories)

    @property
    def slice_sets(self) -> list[list[int]]:
        """The slices that were excited together, set by set. Without bands, each slice is a set of its own."""
        scan = self.acquired or self
        sets = scan.geometry.slices // (scan.bands.factor if scan.bands else 1)
        return [list(range(first, scan.geometry.slices, sets)) for first in range(sets)]

    def require_timing(self) -> None:
        """Refuse to model a field or decay with placeholders for times."""
        if self.missing_timing:
            cause = f"A field or decay is to be modelled, but {self.name} does not say when it was sampled"
            raise MissingSettingsError(cause, self.missing_timing)

    def facts(self) -> dict[str, str]:
        """Describe the scan in a few lines of text, each under its heading."""
        first = first_of(self.trajectories[0])
        repetition = f"{self.repetition_time:g} s" if self.repetition_time else "unknown"
        span = ""
        if not self.missing_timing:
            earliest, latest = first.times.aminmax()
            span = f", {1e3 * earliest:.4g} to {1e3 * latest:.4g} ms"
        times = ", ".join(f"{time * 1e3:.4g} ms" for time in self.echo_times)
        varying = "; it differs between frames" if leading_axes(self.trajectories[0]) else ""
        return {
            "Geometry": str(self.geometry),
            "Series": f"{self.frames} frame(s), {self.coils} coil(s), TR {repetition}",
            "Echo times": times if any(self.echo_times) or not self.missing_timing else "unknown",
            "Readout": f"{len(first.times)} samples{span}, "
            f"reaching {coverage(self.geometry.grid, first.k):.0%} of the grid's k-space{varying}",
            "Noise": "no noise scan" if self.noise is None else f"{self.noise.shape[1]} samples for whitening",
        }

    def read(self, slice_index: int, frames: Sequence[int]) -> Tensor:
        """Return one slice's k-space, `(frames, echoes, coils, samples)`. From a file, it is complex64 on the CPU."""
        return self._read(self.load, slice_index, frames)

    def monitored(self, trajectories: list[Trajectory], slice_index: int, frames: Sequence[int]) -> list[Trajectory]:
        """Return the `trajectories` of some frames of a slice, with the camera's higher orders if there are any."""
        if self.camera is None:
            return trajectories
        coefficients, basis = self.camera.phase_terms(self.geometry.grid, slice_index, frames)
        return [
            MonitoredTrajectory(part.k, part.times, {"phase_coefficients": own, "phase_basis": basis})
            for part, own in zip(trajectories, coefficients)
        ]

    def read_navigators(self, slice_index: int, frames: Sequence[int]) -> Tensor:
        """Return one slice's navigator lines, `(frames, coils, lines, samples)`."""
        assert self.navigators is not None
        lines = self._read(self.navigators.load, slice_index, frames)[:, 0]
        return lines.unflatten(-1, (len(self.navigators.polarity), -1))

    def _read(self, load: Load, slice_index: int, frames: Sequence[int]) -> Tensor:
        if not isinstance(frames, range) or frames.step != 1:
            return torch.cat([self._read(load, slice_index, range(frame, frame + 1)) for frame in frames])
        if self.path is None:
            return torch.as_tensor(load(slice_index, frames))
        with reading(self.path, "raw data"):
            # This copies a view of an array that the reader keeps, but not an array that was gathered for this call.
            values = np.require(load(slice_index, frames), np.complex64, ("C", "O", "W", "E"))
            kspace = torch.from_numpy(np.conjugate(values) if self.is_conjugate else values)
            bad = ~np.isfinite(values.view(np.float32)).reshape(len(values), -1).all(1)
            if bad.any():
                raise InputError(
                    f"k-space holds NaN or infinite values in slice {slice_index}, frame "
                    f"{frames[int(bad.argmax())]}; export it again or replace them."
                )
        return kspace


def filled(count: int, length: int) -> np.ndarray:
    """Return indices that pad `count` samples to `length` by repeating the first ones, which adds no false data."""
    return np.arange(length) % count


def series_trajectory(frames: Sequence[Trajectory], length: int) -> Trajectory:
    """Stack the trajectories of all frames into one, each padded to `length` samples by `filled`.

    The coordinates and the times each get a leading axis for the frames only if they differ between frames.
    """

    def stacked(parts: list[Tensor]) -> Tensor:
        is_shared = all(part is parts[0] or torch.equal(part, parts[0]) for part in parts)
        rows = [part[filled(len(part), length)] for part in (parts[:1] if is_shared else parts)]
        return rows[0] if is_shared else torch.stack(rows)

    return Trajectory(stacked([frame.k for frame in frames]), stacked([frame.times for frame in frames]))
