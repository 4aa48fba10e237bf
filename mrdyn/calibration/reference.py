"""The reference scan (`prior`), with the settings and the given maps that its calibration starts from."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from mrdyn.calibration.acquisition import Acquisition
from mrdyn.calibration.baseline import Baseline
from mrdyn.calibration.frame_quality import FrameQuality
from mrdyn.calibration.quick_look import is_undersampled
from mrdyn.checks import InputError, require_positive
from mrdyn.io.raw.data import RawData
from mrdyn.physics.devices import sizes_for
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.trajectory import Trajectory, leading_axes, of_frames

MEMORY_GIB = 3.0  # the default budget of a run
_CENTRE_RADIUS = 3.0  # cells of k-space; coil maps need that much of its centre fully sampled
_MOST_JOINED_FRAMES = 16
_SAME_ECHO_TIME = 2e-5  # s


@dataclass
class CalibrationSettings:
    """Coils, support and ghosts, as `calibrate` describes them."""

    virtual_coils: int | None = None
    mask_threshold: float = 0.12
    mask_margin: int = 2
    correct_ghosts: bool = True

    def check(self) -> None:
        """Refuse settings out of range."""
        if self.virtual_coils is not None:
            require_positive(virtual_coils=self.virtual_coils)
        if not 0 <= self.mask_threshold < 1 or self.mask_margin < 0:
            raise InputError("Set calibration.mask_threshold from 0 to below 1, and calibration.mask_margin from 0 up.")


@dataclass(frozen=True, kw_only=True)
class SliceCalibration:
    """What the reference scan says about one slice. The public `Calibration` stacks these.

    Attributes:
        mixing: the coil whitening and compression matrix, `(virtual coils, coils)`.
        coil_maps: of the virtual coils, `(virtual coils, *grid.shape)`.
        mask: the support, `grid.shape`.
        magnitude: a quick image of the first echo, `grid.shape`.
        intensity_scale: its typical magnitude, to which penalties are scaled.
        field_map: the static map that corrects the images, `grid.shape` in Hz: the given one, or else that of the
            reference's echoes. None if there is neither.
        baseline: the maps that were fitted to the reference's echoes; None for one echo, or if none were asked for.
        fallback_share: the share of the support in which that fit could not use the phase at the echo time.
        frame: of the reference scan, which these are of.
        ghosts: of the reference scan, `(frames, echoes, 2)`; None unless it is EPI.
    """

    mixing: Tensor
    coil_maps: Tensor
    mask: Tensor
    magnitude: Tensor
    intensity_scale: Tensor
    field_map: Tensor | None
    baseline: Baseline | None
    fallback_share: Tensor | None
    frame: Tensor
    ghosts: Tensor | None

    @property
    def static_map(self) -> Tensor:
        """`field_map`, or zeros if there is none."""
        return torch.zeros_like(self.magnitude) if self.field_map is None else self.field_map

    @property
    def coils_and_mask(self) -> dict[str, Tensor]:
        """The coil maps and the support, as keyword arguments of the operator."""
        return {"coil_maps": self.coil_maps, "mask": self.mask}


@dataclass(frozen=True, eq=False)
class Reference:
    """All that decides a calibration.

    Attributes:
        scan: the reference scan. It may be the series itself.
        device: where the work is done.
        frame: which of its frames is used.
        settings: coils, support and ghosts.
        field_map: `(slices, *grid.shape)` in Hz, to correct with in place of the map of the scan's echoes.
        coil_maps: `(slices, coils, *grid.shape)`, of the physical coils, to use in place of an estimate.
        noise: `(coils, count)`, to whiten by in place of the scan's own.
        notes: how the files of the given maps were read.
        bad_frames: those of the scan that must not be used, each with its cause.
        map_magnitude: `(slices, *grid.shape)`, the image that came with the given field map, if one did.
        finished: each slice's calibration, if that was made earlier, by `calibrate`.
        has_edited_map: whether the user replaced the field map in those.
        frame_maps: `(slices, frames, *grid.shape)` in Hz, if the user gave each frame of the series its own map.
        lender: the name of the scan of another protocol that the maps were registered from, if they were.
        r2star: `(slices, *grid.shape)` in 1/s, if that scan had several echoes.
    """

    scan: RawData
    device: torch.device
    frame: int = 0
    settings: CalibrationSettings = field(default_factory=CalibrationSettings)
    field_map: Tensor | None = None
    coil_maps: Tensor | None = None
    noise: Tensor | None = None
    notes: Sequence[str] = ()
    bad_frames: Mapping[int, str] = field(default_factory=dict)
    map_magnitude: Tensor | None = None
    finished: Sequence[SliceCalibration] = ()
    has_edited_map: bool = False
    frame_maps: Tensor | None = None
    lender: str | None = None
    r2star: Tensor | None = None

    def __post_init__(self) -> None:
        self.settings.check()

    @property
    def grid(self) -> Grid:
        """Of one slice, or of the volume."""
        return self.scan.geometry.grid

    @property
    def name(self) -> str:
        """Of the scan that the user gave as the reference."""
        return self.lender or self.scan.name

    @property
    def has_echoes(self) -> bool:
        """Whether the scan has several echoes, and so a field map of its own."""
        return len(self.scan.trajectories) > 1

    @property
    def has_map(self) -> bool:
        """Whether there is a field to correct for."""
        return self.has_echoes or self.field_map is not None or self.frame_maps is not None

    @cached_property
    def acquisition(self) -> Acquisition:
        """Reads the scan."""
        return Acquisition(self.scan, self.device, self.settings.correct_ghosts)

    @cached_property
    def calibration_lines(self) -> Acquisition | None:
        """Reads the scan's separate lines for parallel imaging, if it has any."""
        lines = self.scan.reference
        return None if lines is None else Acquisition(lines, self.device, self.settings.correct_ghosts)

    @cached_property
    def joined_frames(self) -> list[int]:
        """`frame` and, if the trajectory changes from frame to frame, as many neighbours as fill the centre."""
        first = self.scan.trajectories[0]
        usable = (frame for frame in range(self.scan.frames) if frame not in self.bad_frames)
        nearest = sorted(usable, key=lambda frame: abs(frame - self.frame))
        frames = [self.frame]
        while leading_axes(first) and len(frames) < min(_MOST_JOINED_FRAMES, len(nearest)):
            if not is_undersampled(self.grid, of_frames(first, frames).k, 4 * _CENTRE_RADIUS):
                break
            frames = nearest[: len(frames) + 1]
        return frames

    def echoes(self, index: int, frame: int, mixing: Tensor, ghosts: Tensor | None) -> tuple[list[Trajectory], Tensor]:
        """The trajectories of one frame, and one slice's k-space, `(echoes, virtual coils, samples)`."""
        trajectories = [of_frames(part, 0) for part in self.acquisition.trajectories([frame], ghosts)]
        return trajectories, self.acquisition.kspace(index, [frame], mixing, ghosts)[0]

    def echoes_of(self, index: int, calibration: SliceCalibration) -> tuple[list[Trajectory], Tensor]:
        """`echoes`, of the frame and in the coils of a slice's `calibration`."""
        return self.echoes(index, int(calibration.frame), calibration.mixing, calibration.ghosts)

    def on_good_frame(self, quality: FrameQuality) -> "Reference":
        """The same reference, on the good frame of its scan that is nearest to `frame`."""
        if self.finished or not quality.bad_frames:
            return self
        return dataclasses.replace(self, frame=quality.stand_ins([self.frame])[0], bad_frames=quality.bad_frames)

    def slices_per_group(self, memory_bytes: float) -> int:
        """How many slices can be calibrated as one batch, if their data may take a third of `memory_bytes`."""
        # Each slice of EPI has its own ghost, and so its own trajectory.
        if any(source.is_epi for source in (self.acquisition, self.calibration_lines) if source):
            return 1
        # A slice holds about three copies of its k-space and six of its coil maps, at 8 bytes an entry.
        slice_bytes = 8 * (3 * self.scan.frame_samples + 6 * self.scan.coils * self.grid.size)
        return max(1, min(sizes_for(self.device).slices_per_group, int(memory_bytes / 3 / slice_bytes)))

    def frame_notes(self) -> list[str]:
        """A note if the scan has bad frames, so that the calibration may be of another than the one asked for."""
        if not self.bad_frames:
            return []
        causes = ", ".join(dict.fromkeys(self.bad_frames.values()))
        return [f"The scan {self.scan.name} has bad frames ({causes}), so it is calibrated on frame {self.frame}."]

    def doubts(self) -> list[str]:
        """A warning if the scan cannot give coil maps that unfold a series."""
        if self.scan.coils == 1 or self.coil_maps is not None:
            return []
        trajectories = [of_frames(self.scan.trajectories[0], self.joined_frames)]
        if self.scan.reference is not None:
            trajectories += self.scan.reference.trajectories
        if not all(is_undersampled(self.grid, part.k, _CENTRE_RADIUS) for part in trajectories):
            return []
        return [
            f"The scan {self.scan.name} is undersampled even at the centre of k-space, so its coil maps are unreliable "
            "and the images may stay folded; give a fully sampled data.prior, or data.coil_maps."
        ]

    def has_echo_time_of(self, series: RawData) -> bool:
        """Whether the first echo time is the series'."""
        return abs(series.echo_times[0] - self.scan.echo_times[0]) <= _SAME_ECHO_TIME

    def require_same_echo_time(self, series: RawData) -> None:
        """Refuse a series whose first echo time is not that of the reference."""
        own, other = self.scan.echo_times[0], series.echo_times[0]
        if not self.has_echo_time_of(series):
            raise InputError(
                f"The prior {self.scan.name} starts at an echo time of {own * 1e3:.2f} ms and the series "
                f"at {other * 1e3:.2f} ms, so their phases cannot be compared; give a prior with the same."
            )
